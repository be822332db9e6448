"""OCPP 2.0.1 and 2.1. The messages used are the same in both, and each is checked against its own schemas.

`reports` sends the charger's messages. `commands` and `device_model` answer the central system's calls.
"""
