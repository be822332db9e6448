"""Partners' Sessions: the news of our drivers' charges. `sync` receives and pulls them."""

from datetime import timedelta
from decimal import Decimal

from csms.authorization.tokens.local import token_named_sql
from csms.bus import Topic
from csms.db.pool import Connection
from csms.roaming.ocpi.emsp.commands.chargers import address_of, code_of, numbered
from csms.roaming.ocpi.emsp.locations.index import PARTNER_LOCATIONS
from csms.roaming.ocpi.emsp.tokens.identity import own_userid
from csms.roaming.ocpi.objects.locations import Location
from csms.roaming.ocpi.objects.sessions import OcpiSession, SessionStatus
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.sync import Incoming, Received, received
from csms.roaming.ocpi.transport.links import Link
from csms.roaming.reported_charges import ChargeReport, Stage, store_report
from csms.services import Services

_WANTED = Topic[int]("ocpi.sessions-wanted")  # with the peer's id
_MIN_PAUSE = timedelta(seconds=30)  # between the pulls that drivers cause
_STAGES: dict[SessionStatus, Stage] = {
    "PENDING": "waiting",
    "RESERVATION": "reserved",
    "ACTIVE": "charging",
    "COMPLETED": "ended",
    "INVALID": "ended",
}


async def ask_for_sessions(services: Services, peer_id: int) -> None:
    """Have a peer's Sessions pulled soon, since it may not push them, or a push may have been lost."""
    query = "select true from ocpi_pulls where module = 'sessions' and peer_id = $1 and pulled_at > $2"
    if not await services.pool.fetchval(query, peer_id, services.clock.now() - _MIN_PAUSE):
        services.bus.publish(_WANTED, peer_id)


def session_named(reference: str) -> tuple[Party, str]:
    """Return the party and the id in the reference of a `ChargeReport`."""
    country_code, party_id, session_id = reference.split("*", 2)
    return Party(country_code, party_id), session_id


def _as_report(session: OcpiSession, token_id: int, location: Location | None) -> ChargeReport:
    evse = location.evse(session.evse_uid) if location else None
    numbers = {each.id.upper(): number for number, each in numbered(evse).items()} if evse else {}
    is_void = session.status == "INVALID"
    cost = None if is_void else session.total_cost
    return ChargeReport(
        reference=f"{session.party}*{session.id}",
        token_id=token_id,
        authid=session.authorization_reference.lower() if session.authorization_reference else None,
        charger=code_of(session.party, session.location_id, session.evse_uid, evse),
        connector=numbers.get(session.connector_id.upper(), 1),
        address=address_of(location) if location else None,
        stage=_STAGES[session.status],
        started_at=session.start_date_time,
        as_of=session.last_updated,
        energy_wh=max(session.kwh, Decimal(0)) * (0 if is_void else 1000),
        net=cost.excl_vat if cost else None,
        gross=cost.incl_vat if cost else None,
        currency=session.currency,
    )


async def _follow(services: Services, db: Connection, link: Link, changed: list[Received[OcpiSession]]) -> None:
    """Tie each Session to our token. A stranger's is dropped in silence, so that no peer can try out card numbers."""
    for row_id, peer_id, party, session in sorted(changed, key=lambda each: each.object.start_date_time):
        userid = await own_userid(db, link, session.cdr_token, session.authorization_reference)
        if token_id := await db.fetchval(f"select {token_named_sql('$1')}", userid):
            places = await received(db, PARTNER_LOCATIONS, session.location_id, peer_id=peer_id, party=party)
            report = _as_report(session, token_id, places[0].object if places else None)
            await store_report(db, peer_id, report, services.clock.now())
        else:
            await db.execute("delete from ocpi_received where id = $1", row_id)


PARTNER_SESSIONS = Incoming("sessions", OcpiSession, stored=_follow, wanted=_WANTED, every_seconds=900)
