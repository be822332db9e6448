"""Recording payments. `entries` books any payment, and `peers` handles those that providers report to each other."""
