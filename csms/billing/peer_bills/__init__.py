"""Bills that peers send for our drivers' charging, with or without an invoice.

`receiving` loads our records, has `check` (and through it `price_check`) judge each bill, and books those that pass.
`resale` then bills our driver. `originals` has what a protocol carried beyond the bill.
"""
