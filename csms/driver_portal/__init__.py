"""What drivers do for themselves, on the pages of `web/pages/driver`.

Each operation here acts on the caller alone, and none has a route in the admin API.

- `cars`: the cars that are charging with us, what they need, "Charge now", paid priority, and stopping.
- `qr_start`: scanning a charger, ours or a peer's, to see its price and start it.
- `nearby`: finding a peer's charger.
- `pending_starts`, `away`: what became of a start, at our charger and at a peer's.
- `refusals`: what to do when that fails.
- `account`: cards, history, statements and email.

`email_sign_in` lets a driver in by a link or a code that is mailed to them. `admin` has the operator's commands.
"""
