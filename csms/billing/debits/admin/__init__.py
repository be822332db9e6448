"""`csms debit`: making files of direct debits, and recording what became of them."""
