"""Each charger's uptime. `recording` looks at all chargers once a minute, and `months` adds up what it has stored."""
