"""The OCPP 1.6 adapter."""
