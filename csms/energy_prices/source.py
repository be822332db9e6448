"""What a price source provides."""

from collections.abc import Sequence
from datetime import datetime, timedelta, tzinfo
from typing import Protocol, Self

from csms.db.pool import Db


class PriceSource(Protocol):
    """What one site pays for a kWh over the time ahead.

    It is loaded again about once a minute. Equal prices must compare equal, or the site is planned again each time.
    """

    @classmethod
    async def load(cls, db: Db, site_id: int, now: datetime, ahead: timedelta) -> Self | None:
        """Read a site's prices, or return None if this source has none for it that change with the time."""

    def at(self, instants: Sequence[datetime], zone: tzinfo) -> list[float]:
        """Return the price of a kWh at each instant, without VAT. It runs in the planner's thread, and does no I/O."""
