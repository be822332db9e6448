"""Monthly fees and one-off items. `admin` stores them, and `due` says what goes on a month's invoices."""
