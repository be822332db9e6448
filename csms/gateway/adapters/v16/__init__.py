"""The OCPP 1.6 adapter: `incoming` handles a charger's calls, and `outgoing` and `offline` make ours."""
