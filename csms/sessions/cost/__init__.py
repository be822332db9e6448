"""Prepares stored charging sessions for pricing. The prices themselves are worked out in `csms.tariffs.pricing`.

`session_costs.py` is the way in. Where a tariff depends on more than the energy:

1. `history.py` loads the readings, statuses and pauses;
2. `periods.py` turns them into periods of charging, parking and pause, which are priced;
3. `uncertainty.py` flags the charging session if missing readings or a wrong clock could change its cost.

`displays.py` sends prices and running costs to the chargers' displays.
"""
