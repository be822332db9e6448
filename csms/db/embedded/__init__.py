"""The private PostgreSQL that the server runs when it is given no database.

`cluster` is the way in. It finishes a restore (`replacing`), finds PostgreSQL (`programs`), stops one that was left
running (`orphans`), and starts it as a child process (`postgres`).
"""
