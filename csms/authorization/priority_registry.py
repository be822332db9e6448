"""The priority registry: the second step, asked only about an account that has been accepted."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from csms.authorization.levels import apply_cap, highest, level_at, rank
from csms.common import logs
from csms.db.pool import Db
from csms.events.log import Event, EventType, append

# A charger shows the same id to Authorize and to the start, and a car may try again and again.
_SAME_ATTEMPT = timedelta(minutes=1)


class LevelQuery(NamedTuple):
    site_id: int | None  # with none, windows are in the provider's time zone
    token_id: int | None
    vehicle: str | None
    vouched: str | None = None  # the level that a trusted peer has given
    guest: str | None = None


def short_form(provider_id: str, userid: str) -> str:
    """How the registry names another provider's token."""
    return f"{provider_id}*{userid}".upper()


def names_for_authorities(provider_id: str, userid: str | None, vehicle: str | None) -> list[str]:
    """Those by which a priority authority may know somebody."""
    token = [short_form(provider_id, userid)] if userid and userid != vehicle else []
    return [name for name in [*token, vehicle] if name and name.isprintable() and len(name) <= 255]


async def find_levels(db: Db, applicants: Sequence[LevelQuery], now: datetime) -> list[str | None]:
    """For each, the highest of our grants for it, and of a peer's word within the site's cap."""
    if not applicants:
        return []
    site_ids, token_ids, vehicles, vouched, guests = zip(*applicants, strict=True)
    found: dict[int, list[str | None]] = defaultdict(list)
    rows = await db.fetch(
        """with given as (select * from unnest($1::bigint[], $2::bigint[], $3::text[], $5::text[])
                          with ordinality given (site_id, token_id, vehicle_id, guest, place)),
                in_force as (select * from grants where revoked_at is null and valid_from <= $4
                                                    and $4 < coalesce(valid_until, 'infinity'))
           select place - 1, level, weekly_windows,
                  coalesce((select timezone from sites where id = site_id), provider_zone()) from (
               select place, site_id, level, weekly_windows from given join in_force using (token_id) union all
               select place, site_id, level, weekly_windows from given join in_force using (vehicle_id) union all
               select place, site_id, level, weekly_windows from given
               join in_force f on token_key(f.vehicle_id) = token_key(guest)) g""",
        site_ids,
        token_ids,
        vehicles,
        now,
        guests,
    )
    for place, level, windows, zone in rows:
        found[place].append(level_at(level, windows or [], now.astimezone(ZoneInfo(zone))))
    caps = (
        {row[0]: row[1] for row in await db.fetch("select site_id, level from priority_caps")} if any(vouched) else {}
    )
    return [
        highest([*found.get(place, ()), apply_cap(each.vouched, caps.get(each.site_id, "1"))])
        for place, each in enumerate(applicants)
    ]


async def next_change(db: Db, now: datetime) -> datetime | None:
    """When a level may next change by itself. A window's edges are on whole minutes."""
    soonest: datetime | None = await db.fetchval(
        """select min(at) from grants, unnest(array[valid_from, valid_until, case when weekly_windows is not null
                                                    then date_trunc('minute', $1::timestamptz) + '1 minute' end]) at
           where revoked_at is null and at > $1 and $1 < coalesce(valid_until, 'infinity')""",
        now,
    )
    return soonest


class PriorityClaim(NamedTuple):
    token: str
    claimed: str
    level: str | None  # what the registry gave


async def record_claim(db: Db, claim: PriorityClaim, site_id: int | None, charger_id: int, now: datetime) -> None:
    is_new = await append_once(db, Event(EventType.PRIORITY_CLAIMED, now, site_id, charger_id, details=claim._asdict()))
    if is_new and rank(claim.claimed) < rank(claim.level):
        logs.warning("a false claim of priority", charger_key=charger_id, claimed=claim.claimed, granted=claim.level)


async def append_once(db: Db, event: Event) -> bool:
    """Say whether it is new, and not a repeat of one at that charger a moment ago."""
    repeated = await db.fetchval(
        """select true from (select * from events where charger_id = $1 order by id desc limit 20) latest
           where kind = $2 and details = $3 and at > $4""",
        event.charger_id,
        event.kind,
        event.details,
        event.at - _SAME_ATTEMPT,
    )
    if not repeated:
        await append(db, event)
    return not repeated
