"""`csms journal`."""
