"""Sites, circuits and chargers, and the version-neutral commands to a charger."""
