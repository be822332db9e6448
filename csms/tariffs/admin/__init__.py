"""The `csms tariff` commands: `tariffs.py` for tariffs, and `hourly_prices.py` for their hourly prices.

`changes.py` builds the new versions that a change needs.
"""
