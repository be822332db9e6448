"""The record of how emergency vehicles were served, for `csms priority log` and `csms priority report`.

1. A trigger enters each charging session that has an emergency level in the table `emergency_visits`.
2. After each step of a site's controller, `offers` stores the current that each such vehicle is offered, and why.
3. `visits` reads both. `timing` works out the waits from the offers, and from `metering` where there are none.
4. `tasks` stores that timing once a visit has ended, and has `outages` note each bay that is offline or faulted.

`refusals` reads the vehicles that were turned away from the event log.
"""

from datetime import datetime
from typing import NamedTuple


class RecordFilter(NamedTuple):
    """Which part of the record to read. Queries take its fields as $1 to $4."""

    since: datetime
    until: datetime
    site_ids: list[int] | None  # None for all
    max_rows: int
