"""What the adapters of all OCPP versions share.

From the charger: `handlers` and `meter_values`. To the charger: `outgoing`, `charging_profiles` and `offline`.
"""
