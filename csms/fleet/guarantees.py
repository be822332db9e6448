"""The check that guaranteed currents fit their circuits. `power` provides it, since `fleet` may not import that."""

from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import NamedTuple

from csms.db.pool import Db


class GuaranteeCheck(NamedTuple):
    """Holds the check, for operations to get with `ctx.part`."""

    require_capacity: Callable[[Db, int, datetime], Awaitable[None]]
    """Given a site's key, raises `Conflict` if its bays and guaranteed currents do not fit at all times."""
