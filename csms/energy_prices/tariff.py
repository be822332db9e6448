"""What a kWh will cost at a site, for planning."""

from bisect import bisect_right
from collections.abc import Sequence
from datetime import datetime, timedelta, tzinfo
from statistics import fmean
from typing import NamedTuple

from csms.db.pool import Db
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing.slices import slices
from csms.tariffs.pricing.usage import ChargingPeriod, PriceInterval, Usage, micros
from csms.tariffs.versions import assigned_sql, version_sql


class PriceList(NamedTuple):
    tariff: Tariff
    hourly: list[PriceInterval]

    def at(self, instants: Sequence[datetime], zone: tzinfo) -> list[float]:
        """Without VAT, for a car that has just begun. An hour that has no price yet costs the mean of the others."""
        times = [*map(micros, instants)]
        pieces = [*slices(self.tariff, Usage(times[0], zone, [ChargingPeriod("paused", times[-1] - times[0] + 1)]))]
        usual = fmean([price.per_kwh for price in self.hourly] or [0])

        def price(at: int) -> float:
            energy = pieces[bisect_right(pieces, at, key=lambda piece: int(piece.start)) - 1].components.get("ENERGY")
            place = bisect_right(self.hourly, at, key=lambda hour: hour.start)
            hourly = float(self.hourly[place - 1].per_kwh) if place and at < self.hourly[place - 1].end else usual
            return float(energy.price) + hourly if energy else 0

        return [*map(price, times)]


async def price_list(db: Db, site_id: int, now: datetime, ahead: timedelta) -> PriceList | None:
    """None where the time makes no difference."""
    version = await db.fetchrow(
        f"select tariff_id, ocpi from tariff_versions where id = {version_sql(assigned_sql('$1', '$2'), '$2')}",
        site_id,
        now,
    )
    if version is None or (tariff := Tariff.model_validate(version["ocpi"])).is_plain:
        return None
    query = """select starts_at, ends_at, per_kwh from hourly_prices
               where tariff_id = $1 and starts_at between $2::timestamptz - interval '1 hour' and $3
               order by starts_at"""
    rows = await db.fetch(query, version["tariff_id"], now, now + ahead) if tariff.hourly_prices else []
    return PriceList(tariff, [PriceInterval(micros(start), micros(end), per_kwh) for start, end, per_kwh in rows])
