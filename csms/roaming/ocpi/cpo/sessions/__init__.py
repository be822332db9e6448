"""Our Sessions: the charging sessions and reservations of a peer's guests, each shown to its own party alone.

`publisher` keeps them up to date, `ids` names them, and `preferences` takes what a driver needs.
"""
