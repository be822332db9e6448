"""fairamp's central system. Its public surface is the `csms` command and the admin API, not these modules."""
