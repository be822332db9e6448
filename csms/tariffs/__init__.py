"""Tariffs: what drivers pay, which tariff applies, and the arithmetic of a price.

1. A tariff is always an OCPI 2.2.1 `Tariff` (`ocpi.py`). `admin/` makes one from a command's flags
   (`simple_tariffs.py`) or from a file (`json_files.py`), and `plausibility.py` refuses slips such as a price in cents.
2. `versions.py` stores each change as a new version, and finds the one that applies to a driver at an EVSE.
3. `pricing/` works out what a usage costs under a tariff. `csms.sessions.cost` gives it the usage.

`price_files/` reads hourly prices, `wording.py` puts a tariff into a driver's words, and `readings_needed.py` says
which chargers must send readings. `date_fields.py` has the types for the days and months that people type.
`seller.py` says who sells the charging, and with which VAT.
"""
