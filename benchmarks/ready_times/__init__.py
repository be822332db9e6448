"""The figures of docs/explanation/ready-times.md: how wrong forecasts are, and how long they take."""
