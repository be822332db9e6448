"""Those whom we bill or pay, and what each owes or is owed.

`drivers` and their `groups` are our own customers. `peers` are the providers that we roam with, known by their
`peer_keys`. Billing posts every bill and payment to the `ledger`, from which authorization reads credit and debt.
`page_access` ends what lets a driver into their page.
"""
