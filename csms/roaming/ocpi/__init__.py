"""OCPI 2.2.1, in both roles. `adapter` wires the parts, and is all that the rest of roaming sees.

- `objects` has the specification's objects, and `transport` carries them: tokens, the envelope, routing and paging.
- `links` registers with a peer. `sync` pushes and pulls the objects that have a state.
- `cpo` has the modules for guests at our chargers, and `emsp` those for our drivers at a peer's.
"""
