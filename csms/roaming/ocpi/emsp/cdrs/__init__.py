"""The CDRs that partners send for our drivers' charging.

`receiver` stores each, posted or pulled, once `reading` has made sense of it. `translation` makes billing's `Bill`
of it, after `checks` has compared it with what `pricing` gives. Billing then books or holds it, on a running invoice.
"""
