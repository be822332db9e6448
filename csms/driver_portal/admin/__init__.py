"""The operator's commands about one driver: how things stand with them, and what to do when their phone is lost."""
