"""`csms checkout`, `csms visit` and `csms topup`."""
