"""Bills, invoices and payments."""
