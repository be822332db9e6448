"""The pages of paying by card, for a phone. The rules are in `csms.card_payments`.

- `offer`: the price at a scanned charger, and the button that begins a visit.
- `payment`: one visit or top-up, at an address that only its payer knows.
- `webhook`: the payment provider's news.
"""
