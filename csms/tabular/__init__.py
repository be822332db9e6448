"""The one reader of the tables that users bring, as CSV or as workbooks.

`table.read_table` turns bytes into rows (`decoding`, `sources`) and finds the wanted columns (`columns`).
`numbers`, `times` and `units` then read the cells and headings. Nothing here needs the server's libraries.
"""
