"""Bills, invoices, payments and statements. It knows no roaming protocol: `model` has its own values.

- When a charging session ends, `service` has `session_billing` price it, and `bills` book the bill in the ledger.
- A driver's bills make up their monthly statement. Bills to a peer go on `invoices`, which roaming delivers.
- A peer's bills for our drivers come in through `peer_bills`, by themselves or on a received invoice.
- `payments` settles both. `parties` says who is named on paper, `pdfs` prints invoices, and `documents` statements.

Every change takes an `AccountingTransaction` (`tx`). Nothing booked is changed afterwards: a correction is a credit.
"""
