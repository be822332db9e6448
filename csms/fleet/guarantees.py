"""A promise of current is made only where it can be kept."""

from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import NamedTuple

from csms.db.pool import Db


class Guarantees(NamedTuple):
    """From the part that knows what circuits can carry."""

    # Given a site's key, it raises `Conflict` if the site's bays and guaranteed currents do not fit at all times.
    require_room: Callable[[Db, int, datetime], Awaitable[None]]
