"""Publishing Sessions: after each change that the database has noted, and each minute while a car charges."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any

from csms.authorization.reservations import RESERVATIONS_CHANGED
from csms.db.pool import Db, Row
from csms.events.log import EVENTS_APPENDED
from csms.roaming.ocpi.cpo.cdrs.periods import charging_periods
from csms.roaming.ocpi.cpo.locations.places import Place, place_of
from csms.roaming.ocpi.cpo.sessions.ids import SESSION_ID_SQL, WAS_LET_IN_SQL, reservation_session_id
from csms.roaming.ocpi.cpo.tokens.guests import OcpiGuest, guest_of
from csms.roaming.ocpi.objects.sessions import OcpiSession, SessionStatus
from csms.roaming.ocpi.objects.types import OcpiPrice, Party
from csms.roaming.ocpi.sync import Outgoing, publish
from csms.services import Services
from csms.sessions.cost.session_costs import COST_SQL, PricedSession, price_sessions
from csms.sessions.energy.readings import energy_so_far
from csms.sessions.flags import HELD_SQL
from csms.tariffs.versions import USUAL_CURRENCY_SQL, tariff_at_charger

_BATCH = 50
_REST_TO_WORK = 4  # so that many running guests take a fifth of our time at most

_SESSIONS = f"""
    select {COST_SQL}, {SESSION_ID_SQL} as ocpi_id, s.peer_id, s.evse_id, s.site_id, s.review,
           {HELD_SQL} as is_held, b.net, b.gross,
           coalesce(b.currency, (select ocpi->>'currency' from tariff_versions where id = s.tariff_version_id),
                    {USUAL_CURRENCY_SQL}) as currency
    from sessions s join ocpi_links l on l.peer_id = s.peer_id left join bills b on b.id = s.bill_id
    where s.id = any($1) and s.evse_id is not null and {WAS_LET_IN_SQL} order by s.id"""
_RESERVATIONS = f"""
    select r.*, e.charger_id, e.number, {USUAL_CURRENCY_SQL} as currency
    from reservations r join evses e on e.id = r.evse_id
    where r.id = any($1) and r.session_id is null order by r.id"""


async def _refresh(services: Services, messages: list[Any] | None) -> None:
    pool, clock = services.pool, services.clock
    await _publish_changes(services)
    if messages is None:
        query = "select s.id from sessions s join ocpi_links using (peer_id) where s.occupies and s.ended_at is null"
        running = [session_id for (session_id,) in await pool.fetch(query)]
        for first in range(0, len(running), _BATCH):
            began = clock.monotonic()
            await _publish(services, await _of_sessions(pool, running[first : first + _BATCH], clock.now()))
            if first + _BATCH < len(running):
                await clock.sleep(_REST_TO_WORK * (clock.monotonic() - began))
                await _publish_changes(services)


SESSIONS = Outgoing(
    "sessions",
    _refresh,
    topics=[EVENTS_APPENDED, RESERVATIONS_CHANGED],
    every_seconds=60,
    is_binding=lambda _: True,  # a suspended peer still pays for them
)


async def _publish_changes(services: Services) -> None:
    pool = services.pool
    while changes := await pool.fetch("select * from ocpi_session_changes order by id limit $1", _BATCH):
        ids, session_ids, reservation_ids = ([*filter(None, column)] for column in zip(*changes, strict=True))
        await _publish(services, await _of_reservations(pool, reservation_ids, services.clock.now()))
        await _publish(services, await _of_sessions(pool, session_ids, services.clock.now()))
        await pool.execute("delete from ocpi_session_changes where id = any($1)", ids)


async def _publish(services: Services, sessions: Sequence[tuple[int, OcpiSession]]) -> None:
    """Publish Sessions, each with its peer's id, to their drivers' parties."""
    by_home: dict[tuple[int, Party], list[OcpiSession]] = defaultdict(list)
    for peer_id, session in sessions:
        by_home[peer_id, session.cdr_token.party].append(session)
    for (peer_id, party), own in by_home.items():
        await publish(services, SESSIONS, own, peer_id, party)


async def _of_sessions(db: Db, session_ids: list[int], now: datetime) -> list[tuple[int, OcpiSession]]:
    if not (rows := await db.fetch(_SESSIONS, session_ids) if session_ids else []):
        return []
    priced = await price_sessions(db, [s for s in rows if s["net"] is None and not (s["ended_at"] and s["is_held"])])
    periods, found = await charging_periods(db, [s["id"] for s in rows]), []
    for s in rows:
        status, kwh = _status(s), Decimal(energy_so_far(s).energy_wh) / 1000
        session = OcpiSession(
            **_who_and_where(await guest_of(db, s["id"]), await place_of(db, s["evse_id"], s["site_id"])),
            id=s["ocpi_id"],
            start_date_time=s["started_at"],
            end_date_time=s["ended_at"],
            kwh=round(kwh, 4),
            currency=s["currency"],
            total_cost=None if status == "INVALID" else _cost(s, priced.get(s["id"])),
            status=status,
            last_updated=now,
        )
        found.append((s["peer_id"], session.changed(charging_periods=periods[s["id"]])))
    return found


def _status(s: Row) -> SessionStatus:
    if s["review"] == "void":
        return "INVALID"
    return "COMPLETED" if s["ended_at"] else "ACTIVE"


def _cost(s: Row, priced: object) -> OcpiPrice | None:
    """Return the amount of the bill, or else the cost so far. One that is in doubt is not told."""
    if s["net"] is not None:
        return OcpiPrice(excl_vat=s["net"], incl_vat=s["gross"])
    if isinstance(priced, PricedSession) and not priced.doubts:
        return OcpiPrice(excl_vat=priced.cost.net, incl_vat=priced.cost.gross)
    return None


async def _of_reservations(db: Db, reservation_ids: list[int], now: datetime) -> list[tuple[int, OcpiSession]]:
    """Return the Sessions of reservations that no car has used. A reservation costs nothing."""
    found = []
    for r in await db.fetch(_RESERVATIONS, reservation_ids) if reservation_ids else []:
        guest, peer_id = OcpiGuest.model_validate(r["guest_token"]["details"]), r["peer_id"]
        tariff = await tariff_at_charger(db, r["charger_id"], r["created_at"], evse_number=r["number"], peer_id=peer_id)
        session = OcpiSession(
            **_who_and_where(guest, await place_of(db, r["evse_id"])),
            id=reservation_session_id(r["id"]),
            start_date_time=r["created_at"],
            end_date_time=r["ended_at"],
            kwh=Decimal(0),
            currency=tariff.currency if tariff else r["currency"],
            total_cost=OcpiPrice(excl_vat=Decimal(0), incl_vat=Decimal(0)),
            status="RESERVATION" if r["state"] == "active" else "COMPLETED",
            last_updated=now,
        )
        found.append((peer_id, session))
    return found


def _who_and_where(guest: OcpiGuest, place: Place) -> dict[str, Any]:
    where = {"location_id": place.location.id, "evse_uid": place.evse.uid, "connector_id": place.connector.id}
    return place.location.party._asdict() | dict(guest) | where
