"""What drivers do for themselves, on the pages of `web/pages/driver`.

Each operation acts on the caller alone, and none has a route in the admin API.

- `cars`: the cars that are charging with us, what they need, paid priority, and stopping.
- `qr_start`: scanning a charger, ours or a peer's, to see its price and start it.
- `account`: cards, history, statements and email.
"""
