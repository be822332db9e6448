"""The adapter for OCPP 2.0.1 and 2.1."""
