"""Bills, invoices, payments and statements. It knows no roaming protocol: `model` has its own values.

- When a charging session ends, `service` has `session_billing` price it, and `bills` book the bill in the ledger.
- `closing` a month puts a driver's bills and `fees` on one of the `driver_invoices`, and makes `owners`' `settlements`.
- Bills to a peer go on `invoices`, which roaming delivers.
- A peer's bills for our drivers come in through `peer_bills`, by themselves or on a received invoice.
- `payments` books the money, which comes by `debits`, in the `bank`'s statement, or with the `rent`. If none comes,
  `reminders` follow.
- `parties` says who is named on paper. `pdfs` prints invoices, and `documents` and `employer_reports` the other pages.
- `journal` exports a closed month for a bookkeeping program.

Every change takes an `AccountingTransaction` (`tx`). Nothing booked is changed afterwards: a correction is a credit.
"""
