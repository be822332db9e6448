"""The commands `csms user` and `csms key`."""
