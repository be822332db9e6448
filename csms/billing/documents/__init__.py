"""Printable invoices and statements: `rendering` fills the `templates`, which other packages also build on."""
