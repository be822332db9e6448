"""The monthly settlement between the operator and each owner.

`issuing` finds the bills that are not settled yet, `sums` works out who owes what, and `posting` enters it in both
sides' books. `terms` holds what the operator has agreed with an owner.
"""
