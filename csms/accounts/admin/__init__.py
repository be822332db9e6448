"""`csms driver` and `csms group`."""
