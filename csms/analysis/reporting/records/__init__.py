"""Reading files of charging records, as people save them.

`reading.read_records` finds the `columns` in a table, and turns each row into values. `energies` reads the kWh.
"""
