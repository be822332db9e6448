"""Drivers, peers, and the ledger of what each owes or is owed."""
