"""The commands `csms alert` and `csms event`."""
