"""Offline authorization: keeping what each charger knows of tokens right, for when it has no server.

An offline charger decides by three parts, which are synced in this order:

- `list`: its Local Authorization List, which we send with SendLocalList.
- `cache`: its Authorization Cache of our earlier answers, which we can only empty, with ClearCache.
- `switches`: its settings for using those two, and for accepting unknown tokens.

`service.py` decides when a charger is synced. It loads the charger from `charger_state.py`, and who may start there
from `allowed_tokens.py`. Then `charger_sync.py` corrects each part. For the list it uses `list_sync.py`, which sends
the messages that `list_updates.py` plans. Both reach the charger and the database through `sync_io.py`.

What cannot be corrected is stored as the charger's `offline_problem`, and becomes an alert (`alerts.py`).
"""
