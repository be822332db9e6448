"""The translation between each OCPP version and the version-neutral rest of the server.

`registry` holds an `Adapter` for each version. In `v16` and `v2`, `incoming` has the handlers of a charger's calls,
which get its `Station`. `outgoing` turns commands into calls, which it makes through a `CallContext`. What the versions
share is in `common` and `values`.
"""
