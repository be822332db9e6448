"""A month's journal for a bookkeeping program.

`reading` gathers the ledger's entries into vouchers, `vouchers` splits each by VAT rate, `numbering` gives the lines
the owner's account numbers, and `plain_csv` or `datev` writes them.
"""
