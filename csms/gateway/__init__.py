"""OCPP-J. Nothing outside this package knows a protocol version."""
