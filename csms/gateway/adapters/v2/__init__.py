"""The adapter for OCPP 2.0.1 and 2.1.

`incoming` handles a charger's calls, with `transactions` and `charging_needs`. `outgoing` makes ours, with
`device_model` and `offline`.
"""
