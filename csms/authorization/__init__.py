"""Authorization: whether a token may start charging, and at which priority level.

1. A charger presents a token, and `authorizer.py` returns a `decision.Decision`.
2. It finds the account: one of our own `tokens/`, or a guest's, whose home provider `guests.py` asks.
   `partner_tokens.py` reads the tokens that peers have sent in advance.
   `authorizations.py` stores a home's permission, and the one-time token of a remote start.
3. `priority_registry.py` gives an accepted token one of the `levels.py`.
4. `bays.py` and `reservations.py` may still keep it from an EVSE. `refusals.py` records a refused emergency vehicle.
5. `authorization_cache.py` makes the answer for the charger, and records that the charger may now cache it.

`offline/` prepares chargers to decide without the server. `driver_links.py` signs a driver in to their own page.
`admin/` has the commands.
"""
