"""The owners: customers whose sites the provider runs, each with books of its own."""
