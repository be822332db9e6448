"""Banks' statements, and booking the payments in them.

`formats` reads a file. `importing` stores the entries that `duplicates` has not seen before. `matching` looks for each
one's invoices by `references`, and asks `direct_debits` and `earlier_payments` whether it is a debit or was booked
in another way. `booking` books it. A person decides on the rest, in `by_hand`, helped by `suggestions`.
"""
