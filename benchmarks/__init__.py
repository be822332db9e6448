"""What `make bench` measures. The method and the current figures are in docs/explanation/performance.md."""
