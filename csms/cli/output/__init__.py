"""Formats the results of commands for people.

`tables` formats any JSON result, as a table or as a list of fields. `results`, `sites` and `money` each have a table
`VIEWS`, with a function for each command whose result needs another form. Nothing here calls the server.
"""
