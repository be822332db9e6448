"""Simulated chargers and cars, for any OCPP central system. They use the `ocpp` library, and no code of the server.

- `cli` makes a `scenario` from flags or from a file, and `runner` runs it.
- A `charger` joins its `hardware` to its connection, which is in `protocol`. `v16` and `v2` hold the OCPP messages.
- The hardware has `cards`, charging `profiles`, and each `connector` with its meter and its `car`.
- `identity` holds the password and the certificates, and `broadcast` answers a feeder's start rate.
- `faults` lists the faults of real firmware that can be switched on. See also `limit_faults` and `rewrites`.
"""
