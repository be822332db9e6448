"""Charging that is paid with the rent: which invoices are (`invoices`), and their list (`admin`)."""
