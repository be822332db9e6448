"""The priority registry: looks up the level of an accepted account in the grants, and records claims of priority."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from csms.authorization.decision import GuestToken
from csms.authorization.levels import apply_cap, highest, level_at, rank
from csms.common import logs
from csms.db.pool import Db
from csms.events.log import Event, EventType, append

GRANT_NOT_OVER_SQL = "revoked_at is null and $1 < coalesce(valid_until, 'infinity')"
"""The condition that a grant is in force or yet to begin at the time `$1`."""

# A charger shows the same id to Authorize and to the start, and a car may try again and again.
_SAME_ATTEMPT = timedelta(minutes=1)
_IS_FOR_PARTY = "(party is null or grant_is_for(f.vehicle_id, party))"
_GRANTS_IN_FORCE = f"""
    with given as (select * from unnest($2::bigint[], $3::bigint[], $4::text[], $5::text[], $6::text[], $7::text[])
                   with ordinality given (site_id, token_id, vehicle_id, guest, contract, party, place)),
         in_force as (select * from grants where valid_from <= $1 and {GRANT_NOT_OVER_SQL})
    select place - 1, level, weekly_windows,
           coalesce((select timezone from sites where id = site_id), provider_zone()) from (
        select place, site_id, level, weekly_windows from given join in_force using (token_id) union all
        select place, site_id, level, weekly_windows from given join in_force using (vehicle_id) union all
        select place, site_id, level, weekly_windows from given
        join in_force f on token_key(f.vehicle_id) = token_key(guest) where {_IS_FOR_PARTY} union all
        select place, site_id, level, weekly_windows from given
        join in_force f on contract_key(f.vehicle_id) = contract_key(contract)
        where contract is not null and {_IS_FOR_PARTY}) g"""


class LevelQuery(NamedTuple):
    """All that can give a car a priority level at a site."""

    site_id: int | None  # with none, windows are in the provider's time zone
    token_id: int | None
    vehicle: str | None
    peer_level: str | None = None  # from a trusted home or a priority authority
    guest: str | None = None  # a guest's token, in its `short_form`
    contract: str | None = None  # the same for their contract id
    party: str | None = None  # their home, where their peer may stand for several


def short_form(provider_id: str, userid: str) -> str:
    """Return the name of a provider's token in the registry, such as `BETA*A1B2C3`."""
    return f"{provider_id}*{userid}".upper()


def guest_names(home: str | None, userid: str, token: GuestToken | None) -> tuple[str | None, str | None, str | None]:
    """Return the `guest`, the `contract` and the `party` of a `LevelQuery`, given the provider id of a guest's peer."""
    if not home:
        return None, None, None
    return short_form(home, userid), token and short_form(home, token.contract_id), token and token.party


def names_for_authorities(provider_id: str, userid: str | None, vehicle: str | None) -> list[str]:
    """Return the names by which a priority authority may know a car: its token's and its own."""
    token = [short_form(provider_id, userid)] if userid and userid != vehicle else []
    return [name for name in [*token, vehicle] if name and name.isprintable() and len(name) <= 255]


async def find_levels(db: Db, queries: Sequence[LevelQuery], now: datetime) -> list[str | None]:
    """Return each car's level: the highest of our grants for it, and of a peer's level within the site's cap."""
    if not queries:
        return []
    site_ids, token_ids, vehicles, peer_levels, *guests = zip(*queries, strict=True)
    granted: dict[int, list[str | None]] = defaultdict(list)
    for index, level, windows, zone in await db.fetch(_GRANTS_IN_FORCE, now, site_ids, token_ids, vehicles, *guests):
        granted[index].append(level_at(level, windows or [], now.astimezone(ZoneInfo(zone))))
    rows = await db.fetch("select site_id, level from priority_caps") if any(peer_levels) else []
    caps = {row["site_id"]: row["level"] for row in rows}
    return [
        highest([*granted.get(index, ()), apply_cap(query.peer_level, caps.get(query.site_id, "1"))])
        for index, query in enumerate(queries)
    ]


async def next_change(db: Db, now: datetime) -> datetime | None:
    """Return when a level may next change by itself. A window begins and ends on a whole minute."""
    query = f"""select min(at) from grants, unnest(array[valid_from, valid_until, case when weekly_windows is not null
                                                   then date_trunc('minute', $1::timestamptz) + '1 minute' end]) at
                where at > $1 and {GRANT_NOT_OVER_SQL}"""
    soonest: datetime | None = await db.fetchval(query, now)
    return soonest


class PriorityClaim(NamedTuple):
    """The level that a car asked for after its id. It is only recorded: the registry decides."""

    token: str
    claimed: str
    level: str | None  # what the registry gave


async def record_claim(db: Db, claim: PriorityClaim, site_id: int | None, charger_id: int, now: datetime) -> None:
    """Append a claim to the event log, and log a warning if it asks for more than was granted."""
    is_new = await append_once(db, Event(EventType.PRIORITY_CLAIMED, now, site_id, charger_id, details=claim._asdict()))
    if is_new and rank(claim.claimed) < rank(claim.level):
        logs.warning("a false claim of priority", charger_key=charger_id, claimed=claim.claimed, granted=claim.level)


async def append_once(db: Db, event: Event) -> bool:
    """Append an event, unless its charger had the same one a moment ago. Return whether it was appended."""
    query = """select true from (select * from events where charger_id = $1 order by id desc limit 20) latest
               where kind = $2 and details = $3 and at > $4"""
    is_repeat = await db.fetchval(query, event.charger_id, event.kind, event.details, event.at - _SAME_ATTEMPT)
    if not is_repeat:
        await append(db, event)
    return not is_repeat
