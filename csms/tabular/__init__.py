"""Reading the tables that users bring, as CSV or as workbooks, and writing CSV.

1. `table.read_table` turns bytes into rows: `decoding` and `sources` for CSV, `workbook_process` for a workbook.
2. It finds the header, and `columns` finds the wanted columns in it.
3. The caller reads the cells and headings with `numbers`, `times` (with `dates`) and `units`. So do flags and forms.

`export` writes CSV. Nothing here needs the server's libraries.
"""
