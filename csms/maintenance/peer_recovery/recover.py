"""`csms peer recover`: booking again, from a peer's copy, what a restore has lost of our accounts with it."""

import asyncio
from typing import Literal

from pydantic import Field

from csms.accounts.ledger import Payer
from csms.accounts.peers import find_peer
from csms.billing.bills import CREDITED_SQL
from csms.billing.invoices.received import receive_invoice
from csms.billing.invoices.sent import queue_for_invoicing
from csms.billing.invoices.state import stored_invoice, update_state
from csms.billing.model import Direction
from csms.billing.payments.entries import Payment, book_payment
from csms.billing.transaction import AccountingTransaction, accounting_for
from csms.common.errors import BadFile, Conflict
from csms.common.values import load_object
from csms.maintenance.peer_recovery.export import ExportedAccounts, ExportedInvoice
from csms.maintenance.peer_recovery.lost_invoices import enter_lost_invoice
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Money
from csms.operations.upload import Upload
from csms.roaming.admin.peer_fields import OnePeer
from csms.tariffs.json_files import first_fault


class PeerRecovery(OnePeer):
    """A peer, and its copy of our accounts with it."""

    file: Upload | None = Field(
        None, description="The file from the peer's csms peer export. Leave it out if nothing was lost."
    )
    dry_run: bool = Field(False, description="Show what would be entered, and change nothing.")


class RecoveredEntry(Output):
    """An invoice or a payment that was booked again."""

    kind: Literal["invoice", "payment"]
    direction: Direction
    invoice: str
    amount: Money
    currency: str


@operation("peer recover", "POST /peers/{id}/recover", Role.FINANCE, example="BETA --file books.json --dry-run")
async def recover(ctx: Context, given: PeerRecovery) -> list[RecoveredEntry]:
    """After a restore, book the invoices and payments that a peer has and we have lost. Invoicing it then goes on.

    This trusts the peer's file. Try it with --dry-run first, and compare the payments with your bank statement.
    """
    peer, us, entered = await find_peer(ctx.db, given.id), ctx.services.provider_id, []
    exported = await asyncio.to_thread(_read, given.file, peer.provider_id, us) if given.file else []
    tx, ctx.dry_run = await accounting_for(ctx), given.dry_run
    credited = {
        bill.credits for each in exported for bill in each.bills if bill.credits and bill.billid not in each.disputed
    }
    for invoice in exported:
        direction: Direction = "sent" if invoice.host.lower() == us.lower() else "received"
        if direction == "received" and peer.protocol == "ocpi":
            continue  # its CDRs are pulled again, under ids of their own
        entered += await _enter(tx, peer.id, direction, invoice, credited)
    await _release_held_bills(tx, peer.id)
    return entered


def _read(file: Upload, peer: str, us: str) -> list[ExportedInvoice]:
    try:
        exported = ExportedAccounts.model_validate(load_object(file.text().encode()))
    except ValueError as error:
        raise BadFile("not-a-peer-export", file=file.name, reason=first_fault(error)) from None
    if (exported.kept_by.lower(), exported.kept_for.lower()) != (peer.lower(), us.lower()):
        raise BadFile(
            "export-of-other-peers", file=file.name, by=exported.kept_by, kept_for=exported.kept_for, peer=peer, us=us
        )
    return exported.invoices


async def _enter(
    tx: AccountingTransaction, peer_id: int, direction: Direction, exported: ExportedInvoice, credited: set[str]
) -> list[RecoveredEntry]:
    request, number = exported.request, exported.request.invoiceid
    known = await stored_invoice(tx.db, peer_id, direction, number)
    if known and (known["amount"], known["currency"]) != (request.amount, request.currency):
        raise Conflict("recovered-invoice-differs", invoice=number)
    if direction == "received":
        # We had accepted these, though the authorizations that we gave for them may be lost.
        accepted = set(request.billids) - exported.disputed.keys()
        # One that was credited later is booked with its credit note, so that its driver is not billed for it meanwhile.
        withheld = (credited & {*request.billids}) - {bill.credits for bill in exported.bills}
        bills = {bill.billid: bill for bill in exported.bills if bill.billid not in withheld}
        await receive_invoice(tx, peer_id, request, bills, accepted)
    elif not known:
        await enter_lost_invoice(tx, peer_id, exported)
    invoice = await stored_invoice(tx.db, peer_id, direction, number)
    assert invoice
    facts = {"invoice": number, "currency": request.currency}
    is_news = not known or invoice["owed"] != known["owed"]
    entered = [RecoveredEntry(kind="invoice", direction=direction, amount=request.amount, **facts)] if is_news else []

    paid: Direction = "sent" if direction == "received" else "received"
    for each in exported.payments:
        has_it = """select true from payments where (peer_id, direction, paymentid) = ($1, $2, $3) union
                    select true from late_payment_reports where (peer_id, 'received', paymentid) = ($1, $2, $3)"""
        if not await tx.db.fetchval(has_it, peer_id, paid, each.paymentid):
            payment = Payment(paid, each.amount, request.currency, each.paid_at, each.reference, each.paymentid)
            await book_payment(tx, payment, Payer(peer_id=peer_id), invoice["id"])
            await update_state(tx, invoice["id"])
            entered.append(RecoveredEntry(kind="payment", direction=paid, amount=each.amount, **facts))
    return entered


async def _release_held_bills(tx: AccountingTransaction, peer_id: int) -> None:
    """Queue the bills that waited for an invoice at the time of the backup, unless they are on one by now."""
    waiting = await tx.db.fetch(
        f"""with held as (delete from peers_to_recover where peer_id = $1 returning held_bill_ids)
            select b.id from held join bills b on b.id = any(held_bill_ids)
            where not {CREDITED_SQL} and not exists (select from invoice_bills where bill_id = b.id) order by b.id""",
        peer_id,
    )
    await queue_for_invoicing(tx, [bill_id for (bill_id,) in waiting])
