"""Signed meter readings in the Open Charge Metering Format (OCMF).

1. `ocmf.py` takes the records out of what a charger sent, and `public_keys.py` reads keys and checks signatures.
2. `verification.py` is the rule: whether a charging session's records can be trusted, and their energy. Begin there.
3. `checks.py` applies it at the stop, with the connector's keys from `meter_keys.py`, and stores the result.

`transparency.py` writes the file for the Transparenzsoftware. `admin.py` has the commands, and `alerts.py` the alert.
"""
