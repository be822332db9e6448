"""Tells people and programs what has happened, by webhook and by email.

`notifier` follows the event log. What is to be sent waits in the outbox, which retries it.

- To programs: `webhooks` queues and delivers each event, and `webhook_calls` signs and posts it.
- To drivers: `driver_mail` writes an email about an event of their charging session, and `sign_in_mail` the one
  that signs them in.
- `invoices` mails drivers their invoices, reminders, and notices of returned debits.
- To staff: `health_monitor` raises the alerts that no controller does. `alert_mail` emails all alerts that have
  changed, when and as `digests` says.
- `mail` hands every email to the SMTP server.
"""
