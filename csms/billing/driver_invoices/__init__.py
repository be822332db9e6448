"""Invoices to drivers.

`issuing` makes them when a month closes. `allocation` says which of them a driver's payments settle, and `owed` stores
the result. `beyond_bills` has what they add to a statement, and `views` reads them.
"""
