"""Finds the chargers that must send readings during a charge, because a tariff that may apply there depends on them."""

from datetime import datetime
from typing import NamedTuple

from csms.db.pool import Db
from csms.tariffs.pricing.slices import depends_on_the_clock
from csms.tariffs.versions import assigned_sql, load_versions, version_sql


class TariffScope(NamedTuple):
    """Where some tariffs may apply. A group's or a peer's tariff may apply everywhere."""

    site_ids: list[int]
    evse_ids: list[int]
    everywhere: bool


class ReadingsNeeded(NamedTuple):
    """Where chargers must send periodic readings, and where also clock-aligned ones."""

    periodic: TariffScope
    by_the_clock: TariffScope  # prices change at the quarter hours


_ASSIGNED_NOW = ", ".join(
    assigned_sql(f"a.{subject}", "$1", subject) for subject in ("site_id", "evse_id", "group_id", "peer_id")
)
# Also what is still to come, so that the chargers are ready when it begins.
_IN_FORCE = f"""
    select v.id, array_remove(array_agg(distinct a.site_id), null) as site_ids,
           array_remove(array_agg(distinct a.evse_id), null) as evse_ids,
           bool_or(a.site_id is null and a.evse_id is null) as everywhere
    from tariff_versions v join tariff_assignments a on a.tariff_id = v.tariff_id
    where (v.valid_from > $1 or v.id = {version_sql("v.tariff_id", "$1")})
      and (a.valid_from > $1 or a.tariff_id = coalesce({_ASSIGNED_NOW}))
    group by v.id"""


async def readings_needed(db: Db, now: datetime) -> ReadingsNeeded:
    """Return where readings are needed, by the tariffs that apply now or will do later."""
    rows = await db.fetch(_IN_FORCE, now)
    tariffs = await load_versions(db, (row["id"] for row in rows))

    def scope(version_ids: set[int]) -> TariffScope:
        chosen = [row for row in rows if row["id"] in version_ids]
        return TariffScope(
            [key for row in chosen for key in row["site_ids"]],
            [key for row in chosen for key in row["evse_ids"]],
            any(row["everywhere"] for row in chosen),
        )

    return ReadingsNeeded(
        scope({key for key, tariff in tariffs.items() if not tariff.is_plain}),
        scope({key for key, tariff in tariffs.items() if depends_on_the_clock(tariff)}),
    )
