"""Finds the tariffs that a peer's drivers pay at public sites, now and later."""

import hashlib
import itertools
from collections import Counter
from datetime import datetime
from typing import NamedTuple

from csms.db.pool import Db
from csms.fleet.public.sites import IS_OFFERED_SQL, IS_PUBLISHED_SQL
from csms.tariffs.versions import applying_sql

# EVSEs that have never had a tariff of their own are judged once for their site.
_TIMELINES = f"""
    with changes (at) as (
        select $2::timestamptz
        union select valid_from from tariff_assignments where valid_from > $2 and group_id is null
        union select at from tariff_versions, unnest(array[valid_from, valid_until]) at where at > $2),
    o as (
        select s.id as site_id, s.timezone, null::bigint as driver_id, $1::bigint as peer_id, array_agg(e.id) as evses,
               (select evse_id from tariff_assignments where evse_id = e.id limit 1) as evse_id
        from sites s join circuits k on k.site_id = s.id join chargers c on c.circuit_id = k.id
        join evses e on e.charger_id = c.id where {IS_PUBLISHED_SQL} and {IS_OFFERED_SQL} group by 1, 2, 6)
    select o.evses, array(select (at, v.id, case when v.ocpi ? 'hourly_prices' then o.timezone end) from changes
                          left join tariff_versions v on v.id = {applying_sql("o", "at")} order by at)
    from o"""


class Offer(NamedTuple):
    """A version of a tariff, and the time in which it applies at an EVSE."""

    version_id: int | None  # None: there is no tariff, so charging is free
    zone: str | None  # if it has hourly prices, which OCPI gives in local time
    start: datetime | None  # None: it applies now
    end: datetime | None


class Offers(NamedTuple):
    """All that is offered to a peer."""

    ids: dict[Offer, str]
    at_evse: dict[int, list[Offer]]


def usual_id(version_id: int | None) -> str:
    """Return the id under which a version is published."""
    return "FREE" if version_id is None else f"T{version_id}"


async def offers_to(db: Db, peer_id: int, now: datetime) -> Offers:
    """Return what is offered to a peer. A version gets further ids where its dates differ from place to place."""
    at_evse: dict[int, list[Offer]] = {}
    for evse_ids, timeline in await db.fetch(_TIMELINES, peer_id, now):
        changes = [next(run) for _, run in itertools.groupby(timeline, key=lambda change: change[1])]
        edges = itertools.pairwise([None, *(at for at, *_ in changes[1:]), None])
        offers = [Offer(version, zone, *span) for (_, version, zone), span in zip(changes, edges, strict=True)]
        at_evse |= dict.fromkeys(evse_ids, offers)
    uses = Counter(offer for offers in at_evse.values() for offer in offers)
    ids: dict[Offer, str] = {}
    for offer in sorted(uses, key=lambda offer: (offer.start is not None, -uses[offer], str(offer))):
        usual = usual_id(offer.version_id)
        mark = hashlib.sha256(" ".join(map(str, offer)).encode()).hexdigest()[:8].upper()
        ids[offer] = f"{usual}-{mark}" if usual in ids.values() else usual
    return Offers(ids, at_evse)


async def guests_may_pay_for_priority(db: Db, now: datetime) -> bool:
    """Say whether a paid level is granted that may be a guest's, since it names no token of ours."""
    query = """select from grants where token_id is null and revoked_at is null and coalesce(valid_until > $1, true)
                                    and (level::text like '6.%' or weekly_windows::text ~ '= *6\\.') limit 1"""
    return bool(await db.fetch(query, now))


async def tariff_ids(db: Db, peer_id: int, now: datetime) -> dict[int, list[str]]:
    """Return the `tariff_ids` that a peer is given for the connectors of each EVSE at a public site, by its id."""
    ids, at_evse = await offers_to(db, peer_id, now)
    return {evse_id: [ids[offer] for offer in offers] for evse_id, offers in at_evse.items()}
