"""Invoices and credit notes between providers. An invoice only groups bills, which are booked by themselves.

`sent` issues ours, and `received` takes a peer's. `decisions` stores the answer to either. `state` works out what is
owed after every change, and `views` shows it.
"""
