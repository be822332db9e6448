"""A driver's personal data.

`driver_export` saves all of it in a file. `erasure` removes it from the driver's own records, and has `mentions` remove
it from the logs and the stored messages.
"""
