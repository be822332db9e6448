"""The tools that need no server. Each module has a `command()`, and is named for its words, as `tariff_price`."""
