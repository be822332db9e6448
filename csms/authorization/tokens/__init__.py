"""Our own tokens: cards, PINs, vehicle ids and generated ids.

1. The operator enters them through the models of `fields.py`, with the dates of `validity.py`.
   `repository.py` stores them, and reads them back.
2. `spelling.py` says which spellings are the same id. `local.py` finds a token in any of them, and decides about it.
3. `unknown.py` remembers an id that is no token, so that it can be adopted. `pins.py` keeps typed ids secret.
4. `formats.py` learns how each charger writes ids, for its local list and its reservations.
5. `holders.py` gives a driver the token of their page, and says why a driver cannot charge.
"""
