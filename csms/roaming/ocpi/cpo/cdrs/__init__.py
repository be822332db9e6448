"""Our CDRs: one for each bill to an OCPI peer, with the bill's id.

1. As such a bill is booked, a trigger puts the order for its CDR into the outbox, so none can be missed.
2. `maker` stores it for good. `periods` and `prices` let the peer work out our total.
3. `delivery` posts it through the outbox, and `sender` serves it to a peer that pulls.

OCPI has no invoices, so `delivery` answers for the peer, from what has become of the CDRs.
"""
