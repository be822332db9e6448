"""Simulated chargers and cars. They are built on the `ocpp` library and share no code with the server."""
