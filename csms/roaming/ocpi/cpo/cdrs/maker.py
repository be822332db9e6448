"""Makes the CDR for a bill, and stores it for good."""

from datetime import datetime

from csms.billing.model import Bill
from csms.common import logs
from csms.db.outbox import NotNow, OutboxMessage, Receipt, post
from csms.db.pool import OUTAGE, Connection, Db, Row
from csms.roaming.ocpi.cpo.cdrs.delivery import TO_POST
from csms.roaming.ocpi.cpo.cdrs.prices import amounts_of, with_prices
from csms.roaming.ocpi.cpo.cdrs.sender import LOCK_SQL
from csms.roaming.ocpi.cpo.cdrs.signed import signed_data
from csms.roaming.ocpi.cpo.locations.places import place_of
from csms.roaming.ocpi.cpo.sessions.ids import SESSION_ID_SQL
from csms.roaming.ocpi.cpo.tariffs.offers import guests_may_pay_for_priority, usual_id
from csms.roaming.ocpi.cpo.tokens.guests import guest_of
from csms.roaming.ocpi.objects.cdrs import Cdr
from csms.roaming.ocpi.objects.types import OcpiPrice
from csms.roaming.ocpi.sync.documents import next_stamp
from csms.services import Services
from csms.sessions.cost.session_costs import load_usages
from csms.sessions.signed.transparency import signed_values_and_keys

_BILL = f"""
    select b.document, b.session_id, s.evse_id, s.site_id, s.tariff_version_id, s.bill_id = b.id as is_current,
           {SESSION_ID_SQL} as ocpi_session_id,
           (select nullif(serial, '') from session_signatures where session_id = s.id) as meter_id,
           (select invoiceid from invoice_bills join invoices i on i.id = invoice_id where bill_id = b.id) as invoice,
           (select document from ocpi_sent_cdrs where bill_id = b.credits_id) as credited,
           (select min(billid) from bills e where (e.session_id, e.peer_id) = (b.session_id, b.peer_id) and e.id < b.id
                and e.direction = 'sent' and not exists (select from ocpi_sent_cdrs where bill_id = e.id)) as waits_for
    from bills b join sessions s on s.id = b.session_id where b.id = $1"""


async def make_cdr(services: Services, message: OutboxMessage) -> Receipt:
    """Make a bill's CDR. The receipt stores it, and has it posted."""
    peer_id, bill_id = message.body["peer_id"], message.body["bill_id"]
    (row,) = await services.pool.fetch(_BILL, bill_id)
    if row["waits_for"]:
        raise NotNow("cdr-waits-for-earlier", cdr=row["waits_for"])
    try:
        bill = Bill.model_validate(row["document"])
        cdr = _credit(bill, row) if bill.credits else await _charge(services.pool, bill, row, services.clock.now())
    except OUTAGE:
        raise
    except Exception:  # it must not hold up the others
        logs.exception("a CDR could not be made, and is tried again", bill=bill_id)
        raise NotNow("cdr-not-made", bill=bill_id) from None

    async def store(db: Connection) -> None:
        await db.execute(f"select pg_advisory_xact_lock({LOCK_SQL})")
        latest = await db.fetchval("select max(last_updated) from ocpi_sent_cdrs where peer_id = $1", peer_id)
        at = next_stamp(services.clock.now(), latest)
        await db.execute(
            """insert into ocpi_sent_cdrs (bill_id, peer_id, party, last_updated, document, bytes)
               values ($1, $2, $3, $4, $5, octet_length($5::jsonb::text))""",
            *(bill_id, peer_id, str(cdr.cdr_token.party), at, cdr.changed(last_updated=at).as_json()),
        )
        await post(db, OutboxMessage(f"peer {peer_id}", TO_POST, message.body), services.clock.now())

    return store


async def _charge(db: Db, bill: Bill, row: Row, now: datetime) -> Cdr:
    session_id, place = row["session_id"], await place_of(db, row["evse_id"], row["site_id"])
    cdr = Cdr.model_validate(
        place.location.party._asdict()
        | dict(await guest_of(db, session_id))
        | amounts_of(bill)
        | {
            "session_id": row["ocpi_session_id"],
            "cdr_location": place.as_cdr_location(),
            "meter_id": row["meter_id"],
            "signed_data": signed_data(*await signed_values_and_keys(db, session_id)),
            "invoice_reference_id": _invoice_reference(row),
            "last_updated": now,
        }
    )
    usage = (await load_usages(db, [session_id]))[session_id] if row["is_current"] else None
    known = {"zone_is_known": place.location.publish, "may_have_priority": await guests_may_pay_for_priority(db, now)}
    return with_prices(cdr, bill, usage, usual_id(row["tariff_version_id"]), **known)


def _credit(bill: Bill, row: Row) -> Cdr:
    return Cdr.model_validate(row["credited"]).changed(
        id=bill.billid,
        credit=True,
        credit_reference_id=bill.credits,
        total_cost=OcpiPrice(excl_vat=bill.amount_excl_vat, incl_vat=bill.amount),
        invoice_reference_id=_invoice_reference(row),
    )


def _invoice_reference(row: Row) -> str | None:
    number: str | None = row["invoice"]
    return number if number and number.isascii() and len(number) <= 39 else None
