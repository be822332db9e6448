"""The invoices that we send, as the host."""

from datetime import datetime

from csms import logs
from csms.billing.bills import Issued, bill_session
from csms.events.log import EVENTS_APPENDED, Event, Follower, Kind, append
from csms.operations.context import Services
from csms.store.database import Connection
from ispcp import Verdict


def biller(services: Services) -> Follower:
    """Bills from the event log, so that a fault in pricing cannot fail a charger's stop."""

    async def session_ended(db: Connection, event: Event) -> None:
        now = services.clock.now()
        issued = await bill_session(db, event.session_id, now) if event.session_id else None
        if issued and issued.peer_id and issued.bill.amount:
            await _invoice(db, issued, now)

    return Follower(
        services,
        "billing",
        {Kind.SESSION_ENDED: session_ended},
        then=lambda: services.bus.publish(EVENTS_APPENDED, None),
    )


async def _invoice(db: Connection, issued: Issued, now: datetime) -> None:
    ((provider_id, number),) = await db.fetch(
        """update installation set last_invoice_number = last_invoice_number + 1
           returning provider_id, last_invoice_number"""
    )
    invoice_id = await db.fetchval(
        """insert into invoices (direction, peer_id, invoiceid, billids, amount, currency, issued_at, state)
           values ('sent', $1, $2, $3, $4, $5, $6, 'open') returning id""",
        issued.peer_id,
        f"{provider_id}-{number:06}",
        [issued.bill.billid],
        issued.bill.amount,
        issued.bill.currency,
        now,
    )
    await put_on_invoice(db, invoice_id, [issued.id])
    await append(db, Event(Kind.INVOICE_ISSUED, now, details={"invoice_id": invoice_id}))


async def put_on_invoice(db: Connection, invoice_id: int, bill_ids: list[int]) -> None:
    await db.execute("insert into invoice_bills select unnest($1::bigint[]), $2", bill_ids, invoice_id)


async def record_verdict(db: Connection, invoice_id: int, verdict: Verdict, now: datetime) -> None:
    """For an invoice of either direction. One that is paid stays so: its payment can overtake the verdict."""
    reason = verdict.reason if verdict.status == "disputed" else None
    changed = await db.fetchval(
        "update invoices set state = $2, reason = $3 where id = $1 and state in ('open', 'disputed') returning true",
        invoice_id,
        verdict.status,
        reason,
    )
    if not changed:
        return
    if verdict.status == "accepted":
        logs.info("invoice accepted", invoice=invoice_id)
        await append(db, Event(Kind.INVOICE_ACCEPTED, now, details={"invoice_id": invoice_id}))
    else:
        logs.warning("invoice disputed", invoice=invoice_id, reason=reason)
        await append(db, Event(Kind.INVOICE_DISPUTED, now, details={"invoice_id": invoice_id, **verdict.wire()}))
