"""Our invoices as PDF/A-3 files, each with its EN 16931 data inside (Factur-X).

`reading` takes an invoice's `content` from the database. `wording` puts it into the buyer's language, and `layout` onto
pages. `factur_x` writes the same as XML, with the sums of `vat_breakdown`, and `pdf_a` joins both into one file.
`renderer` keeps that work off the event loop. `store` keeps each file once, and works through the `queue`.
"""
