"""SEPA direct debits.

`accounts` reads what drivers owe, and `planning` decides what to collect, by the scheme's rules in `sepa`. `files`
stores the debits with the file that `pain008` writes. `settling` books what the bank did with them, and `returns` says
what a returned debit means. `alerts` tells of those that need a person.
"""
