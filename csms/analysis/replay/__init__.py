"""Trying a limit on past charging records, with the policies that run live."""
