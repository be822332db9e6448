"""Which EVSE a home's command is for, and whether it may have it."""

from datetime import datetime
from typing import NamedTuple

from csms.authorization.decision import Decision
from csms.common.errors import Invalid
from csms.db.pool import Db, Row
from csms.fleet.fields.availability import CONNECTOR_STATE_SQL
from csms.fleet.lookup import Charger, find_charger
from csms.fleet.public.sites import IS_OFFERED_SQL
from csms.sessions.remote import RefusalCause, RemoteRefused, refusal

_FROM = "evses e join chargers c on c.id = e.charger_id join circuits k on k.id = c.circuit_id"
_CAUSE_BY_STATE: dict[str, RefusalCause] = {
    **dict.fromkeys(("never-connected", "switched-off", "offline"), "offline"),
    **dict.fromkeys(("faulted", "out-of-service"), "out-of-service"),
    **dict.fromkeys(("in-use", "plugged-in"), "in-use"),
}
_LAST_SESSION = """
    select s.id, s.peer_id, is_emergency(s.priority) or is_emergency(s.current_priority) as is_emergency,
           -- Of a cable that was changed while the charger was offline, we may not have heard.
           s.ended_at is not null and (s.closing is null or c.online_changed_at > s.ended_at or exists (
               select from connectors where evse_id = s.evse_id and plugged_at >= s.end_received_at)) as may_be_gone
    from sessions s join chargers c on c.id = s.charger_id
    where s.charger_id = $1 and coalesce(s.evse_id, $2) = $2 order by s.id desc limit 1"""


class GuestEvse(NamedTuple):
    """An EVSE at a site."""

    id: int
    number: int
    site_id: int
    charger: Charger


async def guest_evse(db: Db, evse_id: int) -> GuestEvse:
    """Return an EVSE that is at a site, by its key."""
    ((number, site_id, name),) = await db.fetch(
        f"select e.number, k.site_id, c.ocpp_id from {_FROM} where e.id = $1", evse_id
    )
    return GuestEvse(evse_id, number, site_id, await find_charger(db, name))


async def evse_to_start(db: Db, site_id: int, guest: Decision, now: datetime) -> GuestEvse:
    """Return the EVSE that a guest has reserved at a site, or else the only one that they could use.

    Of several, none is guessed: it may hold another's car.
    """
    offered = await _offered(db, site_id, guest, now)
    usable = [each for each in offered if each["is_theirs"]] or _unreserved(offered, "free", "plugged-in", "unknown")
    if len(usable) > 1:
        raise Invalid("advice-choose-connector")
    return await guest_evse(db, usable[0]["id"])


async def evse_to_reserve(db: Db, site_id: int, guest: Decision, now: datetime) -> GuestEvse:
    """Return a free EVSE of a site, on a charger that is known to take reservations if there is one."""
    free = _unreserved(await _offered(db, site_id, guest, now), "free")
    return await guest_evse(db, min(free, key=lambda each: each["takes_reservations"] is False)["id"])


async def require_free(db: Db, evse: GuestEvse, own_reservation: int | None) -> None:
    """Raise `RemoteRefused` unless an EVSE could be reserved."""
    query = f"""select {CONNECTOR_STATE_SQL}, exists (select from reservations where evse_id = e.id and state = 'active'
                                                      and id is distinct from $2) from {_FROM} where e.id = $1"""
    ((state, is_reserved),) = await db.fetch(query, evse.id, own_reservation)
    if cause := "reserved" if is_reserved else _CAUSE_BY_STATE.get(state):
        raise refusal(evse.charger.ocpp_id, evse.number, cause)


async def session_with_cable(db: Db, evse: GuestEvse, peer_id: int) -> int | None:
    """Return the charging session of a peer's guest whose cable the peer may release from an EVSE, if there is one.

    It is the last one there, nobody has plugged in since, and it is not an emergency vehicle's.
    """
    last = await db.fetchrow(_LAST_SESSION, evse.charger.id, evse.id)
    is_theirs = last and last["peer_id"] == peer_id and not (last["is_emergency"] or last["may_be_gone"])
    return last["id"] if last and is_theirs else None


async def _offered(db: Db, site_id: int, guest: Decision, now: datetime) -> list[Row]:
    query = f"""select e.id, c.takes_reservations, {CONNECTOR_STATE_SQL} as state, r.id is not null as is_reserved,
                       (r.peer_id, r.party) = ($2, $5) and token_key(r.userid) = token_key($3) as is_theirs
                from {_FROM} left join reservations r on r.evse_id = e.id and r.state = 'active' and r.expires_at > $4
                where k.site_id = $1 and {IS_OFFERED_SQL} order by e.id"""
    return await db.fetch(query, site_id, guest.peer_id, guest.userid, now, guest.party)


def _unreserved(offered: list[Row], *states: str) -> list[Row]:
    if found := [each for each in offered if each["state"] in states and not each["is_reserved"]]:
        return found
    any_works = any(_CAUSE_BY_STATE.get(each["state"], "in-use") == "in-use" for each in offered)
    raise RemoteRefused("guest-no-evse", cause="in-use" if any_works else "out-of-service")
