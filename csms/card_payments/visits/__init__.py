"""Visits: charging by somebody with no account, against an amount that is reserved on their card."""
