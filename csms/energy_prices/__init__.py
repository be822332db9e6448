"""What a site pays for a kWh over time, so that its planner can prefer the cheap hours.

`source` says what a price source provides, and `registry` finds a site's. Today the only one is the site's `tariff`.
To add a source, write a `PriceSource` in a file of its own, and add it to `registry.SOURCES`.
"""
