"""Recovering the invoices and payments with a peer that a restore has lost.

The peer runs `export`, and we give its file to `recover`. That books the peer's invoices as if they had just arrived,
and ours through `lost_invoices`.
"""
