"""What drivers of other networks are told: where a site is (`sites`), and what its connectors offer (`plugs`).

`equipment` asks the chargers for the latter. A roaming adapter does the publishing.
"""
