"""Reminders for overdue invoices, and blocking the drivers who do not pay.

`overdue` finds the invoices, `schedule` says which are due a reminder or a block, and `blocking` stores who is blocked.
The emails are in `csms.notifications.invoices`.
"""
