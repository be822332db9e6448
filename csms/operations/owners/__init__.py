"""Which operations are open to owners (`access`), and for which owner one runs (`choice`).

`csms.db.isolation` then keeps it to that owner's rows.
"""
