"""A month of a company car's charges, for the driver's employer. `report` makes it, and `admin` has its commands."""
