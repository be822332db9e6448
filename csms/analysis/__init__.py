"""The tools that answer a question from charging records, with no server.

`replay` tries a limit on past records, and `plan` plans a car park ahead. `reporting` has what both need.
Their flags are in `csms.cli.offline`.
"""
