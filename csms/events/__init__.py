"""The event log and alerts.

A feature appends an event in the transaction of its cause. Followers, such as billing and webhooks, handle each event
once (`log`). Lists, streams and webhooks show it in one form (`views`).

A feature also reports which alerts should be open now. `alerts` opens, rewords and clears them to match, keeps
their earlier texts (`alert_history`), and appends an event when one opens or clears.
"""
