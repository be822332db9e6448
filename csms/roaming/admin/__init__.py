"""`csms peer` and `csms roam`. Whatever talks to a peer goes through that peer's protocol."""
