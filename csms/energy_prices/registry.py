"""The price sources, in the order in which they are asked."""

from datetime import datetime, timedelta

from csms.db.pool import Db
from csms.energy_prices.source import PriceSource
from csms.energy_prices.tariff import TariffPrices

SOURCES: list[type[PriceSource]] = [TariffPrices]


async def site_prices(db: Db, site_id: int, now: datetime, ahead: timedelta) -> PriceSource | None:
    """Return the first source that has prices for a site, or None if the time makes no difference there."""
    for source in SOURCES:
        if (prices := await source.load(db, site_id, now, ahead)) is not None:
            return prices
    return None
