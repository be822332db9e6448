"""How emergency vehicles fared, for `csms priority log` and `csms priority report`.

A trigger enters each of their charging sessions in `emergency_visits`. A site's controller records their `offers`.
`timing` works out the waits from those, and from `metering` where there are none. `outages` follows the bays.
"""
