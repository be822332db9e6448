"""`csms doctor`: checking an installation for problems.

`host_checks` looks at the machine, and works without a server. `server_checks` is the operation, which adds the checks
that need the database. Each check gives a `diagnosis`.
"""
