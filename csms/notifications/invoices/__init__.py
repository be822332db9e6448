"""Emails about drivers' invoices: the invoice itself, reminders, and the notice of a returned debit.

The outbox holds only ids. Each email is written as it is sent, so it is true then, and goes to the present address.
`service` queues them. Each `_mail` module writes one kind, with the parts in `letters`.
"""
