"""Invoices and credit notes between providers. An invoice only groups bills, which are booked by themselves.

`sent` issues ours, and `received` takes a peer's. Where a peer sends only bills, `uninvoiced` judges them, and
`running` makes their invoices. `decisions` stores the answer to any. `state` works out what is owed after every change,
and `views` shows it.
"""
