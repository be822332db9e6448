"""Making, renewing and ending a link.

`versions` and `credentials` answer a peer that registers with us, and `registration` registers with a peer. Both read
its endpoints with `discovery`, and keep the outcome with `storage`. `hub_clients` has the parties behind a hub, and
`check` says what is wrong with a link.
"""
