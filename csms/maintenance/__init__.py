"""Looking after an installation.

- `backup`: saves the database in one file, and restores it.
- `peer_recovery`: after a restore, gets lost invoices and payments back from a peer.
- `retention`: removes old rows, once a day.
- `privacy`: exports and erases a driver's personal data.
- `doctor`: checks the machine and the server for problems.
"""
