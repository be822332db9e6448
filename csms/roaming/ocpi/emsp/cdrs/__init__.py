"""The CDRs that partners send for our drivers' charging.

`receiver` stores each, whether it was posted or pulled. `translation` makes billing's `Bill` of it, after `checks` has
compared it with what `pricing` gives. Billing then books or holds it, on a running invoice.
"""
