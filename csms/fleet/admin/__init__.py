"""The operations `csms site`, `circuit`, `charger`, `job`, `file` and `ca`.

Most change the database and announce it on one of the `topics`. Those in `calls`, `jobs` and `security` also send
commands to chargers, through `targets`.
"""
