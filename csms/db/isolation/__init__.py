"""Keeps owners apart. This is the only place that does, so no query needs a condition of its own.

An owner's work runs on connections of a pool of their own (`connections`). On those, each table's name stands for a
temporary view of that owner's rows (`views`), which refuses to write any other. `tables` says whose each row is.
"""
