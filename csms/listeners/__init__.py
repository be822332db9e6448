"""What the server listens on: `ports` opens the sockets, and `tls` keeps their certificates up to date."""
