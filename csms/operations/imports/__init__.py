"""Importing a list of sites, chargers, drivers or tokens from a spreadsheet.

`csms.tabular` reads the file. `cells` turns each cell into a field's value, and `rows` makes each row an operation's
input (`steve` first translates SteVe's columns). `importer` compares the rows with what is stored, and adds or changes
all of them, or none.
"""
