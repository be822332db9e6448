"""The policies, which decide how ordinary drivers share a site's current. All are pure.

1. `registry` lists the policies, and finds the one that a site has chosen.
2. `allocate` serves emergency vehicles, and passes the other cars to that policy. `types` has what it is told.
3. The policy (`fcfs`, `equal`, `fair`, `forecast`, `deadline`, `planned`) makes a `Bid` for each car.
4. `rotation.share` applies what holds under every policy: turns, paid levels, and the longest wait (`queue`).
5. `water_filling` hands out the amps by the bids, within every circuit.
"""
