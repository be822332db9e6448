"""`csms peer recover`: entering again what a restore has lost of our books with a peer, from the peer's copy."""

import asyncio
from typing import Literal

from pydantic import Field

from csms.accounts.peers import find_peer
from csms.billing.bills import CREDITED_SQL
from csms.billing.invoices.received import receive_invoice
from csms.billing.invoices.sent import queue_for_invoicing
from csms.billing.invoices.state import update_state
from csms.billing.payments.entries import Payment, book_payment
from csms.billing.transaction import AccountingTransaction, accounting_for
from csms.common.errors import BadFile, Conflict
from csms.db.pool import Row
from csms.maintenance.peer_recovery.export import SharedBooks, SharedInvoice
from csms.maintenance.peer_recovery.lost_invoices import enter_lost_invoice
from csms.operations.context import Context
from csms.operations.declare import Output, operation
from csms.operations.fields import Money
from csms.operations.principal import Role
from csms.operations.upload import Upload
from csms.roaming.admin.peer_fields import OnePeer
from ispcp.values import first_fault, load_object

Direction = Literal["sent", "received"]


class PeerRecovery(OnePeer):
    file: Upload | None = Field(None, description="From its csms peer export. Leave it out if nothing was lost.")
    dry_run: bool = Field(False, description="Show what would be entered, and change nothing.")


class RecoveredEntry(Output):
    kind: Literal["invoice", "payment"]
    direction: Direction
    invoice: str
    amount: Money
    currency: str


@operation("peer recover", "POST /peers/{id}/recover", Role.FINANCE, example="BETA --file books.json --dry-run")
async def recover(ctx: Context, given: PeerRecovery) -> list[RecoveredEntry]:
    """After a restore, enter the invoices and payments that a peer has and we have lost, and go on invoicing it.

    This takes the peer's word, so try it with --dry-run and compare the payments with your bank's statement.
    """
    peer, us, entered = await find_peer(ctx.db, given.id), ctx.services.provider_id, []
    shared = await asyncio.to_thread(_read, given.file, peer.provider_id, us) if given.file else []
    tx, ctx.dry_run = await accounting_for(ctx), given.dry_run
    credited = {
        bill.credits for each in shared for bill in each.bills if bill.credits and bill.billid not in each.disputed
    }
    for invoice in shared:
        direction: Direction = "sent" if invoice.host.lower() == us.lower() else "received"
        entered += await _enter(tx, peer.id, direction, invoice, credited)
    await _release_held_bills(tx, peer.id)
    return entered


def _read(file: Upload, peer: str, us: str) -> list[SharedInvoice]:
    try:
        shared = SharedBooks.model_validate(load_object(file.text().encode()))
    except ValueError as error:
        raise BadFile(f"{file.name} is not from csms peer export: {first_fault(error)}") from None
    if (shared.kept_by.lower(), shared.kept_for.lower()) != (peer.lower(), us.lower()):
        raise BadFile(f"{file.name} has {shared.kept_by}'s books with {shared.kept_for}, not {peer}'s with {us}")
    return shared.invoices


async def _enter(
    tx: AccountingTransaction, peer_id: int, direction: Direction, shared: SharedInvoice, credited: set[str]
) -> list[RecoveredEntry]:
    request, number = shared.request, shared.request.invoiceid

    async def ours() -> Row | None:
        return await tx.db.fetchrow(
            "select * from invoices where (peer_id, direction, invoiceid) = ($1, $2, $3)", peer_id, direction, number
        )

    known = await ours()
    if known and (known["amount"], known["currency"]) != (request.amount, request.currency):
        raise Conflict(f"we have the invoice {number} with another amount, so nothing was entered")
    if direction == "received":
        # We had accepted these, though the authorizations that we gave for them may be lost.
        accepted = set(request.billids) - shared.disputed.keys()
        # One that was credited later is booked with its credit note, so that its driver is not billed for it meanwhile.
        withheld = (credited & {*request.billids}) - {bill.credits for bill in shared.bills}
        bills = {bill.billid: bill for bill in shared.bills if bill.billid not in withheld}
        await receive_invoice(tx, peer_id, request, bills, accepted)
    elif not known:
        await enter_lost_invoice(tx, peer_id, shared)
    invoice = await ours()
    assert invoice
    facts = {"invoice": number, "currency": request.currency}
    is_news = not known or invoice["owed"] != known["owed"]
    entered = [RecoveredEntry(kind="invoice", direction=direction, amount=request.amount, **facts)] if is_news else []

    paid: Direction = "sent" if direction == "received" else "received"
    for each in shared.payments:
        has_it = "select true from payments where (peer_id, direction, paymentid) = ($1, $2, $3)"
        if not await tx.db.fetchval(has_it, peer_id, paid, each.paymentid):
            payment = Payment(paid, each.amount, request.currency, each.paid_at, each.reference, each.paymentid)
            await book_payment(tx, payment, peer_id=peer_id, invoice_id=invoice["id"])
            await update_state(tx, invoice["id"])
            entered.append(RecoveredEntry(kind="payment", direction=paid, amount=each.amount, **facts))
    return entered


async def _release_held_bills(tx: AccountingTransaction, peer_id: int) -> None:
    waiting = await tx.db.fetch(
        f"""with held as (delete from peers_to_recover where peer_id = $1 returning held_bill_ids)
            select b.id from held join bills b on b.id = any(held_bill_ids)
            where not {CREDITED_SQL} and not exists (select from invoice_bills where bill_id = b.id) order by b.id""",
        peer_id,
    )
    await queue_for_invoicing(tx, [bill_id for (bill_id,) in waiting])
