"""Bills, invoices, payments and statements."""
