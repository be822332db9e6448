"""Roaming: our drivers charge at peers' chargers, and their drivers (guests) at ours.

`protocol` says what a roaming protocol provides, and `registry` finds a peer's. Each protocol is an adapter, `ispcp` or
`ocpi`, and everything else here is the same for all of them:

- As the host (CPO): `guest_authorization` asks a guest's home, `guest_commands` acts on what the home asks, and
  `priority_lookup` asks the priority authorities. `guest_evses` finds the EVSE that a command may have, and
  `guest_reservations` keeps one.
- As the home (eMSP): `emsp_authorization` answers for our drivers, `driver_commands` starts and stops their charging,
  `reported_charges` follows it where the host reports it, and `blocked_tokens` stops it once their token is blocked.
- As both: `settlement` delivers billing's invoices and payments, `hosts` says which addresses may be called, and
  `admin` has the commands.
"""
