"""OCPP 1.6. `reports` sends the charger's messages, and `commands` answers the central system's calls."""
