"""The commands that exist only for ISPCP: `join` takes its invitations, and `qr_codes` prints its codes."""
