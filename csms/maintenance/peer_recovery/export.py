"""`csms peer export`: our books with a peer, from which it can recover what it has lost."""

from datetime import date
from typing import Literal

from pydantic import BaseModel, Field

from csms.accounts.peers import find_peer
from csms.common.errors import Conflict
from csms.common.text import MAX_FILE_BYTES
from csms.operations.context import Context
from csms.operations.declare import Download, operation
from csms.operations.principal import Role
from csms.roaming.admin.peer_fields import OnePeer
from csms.tariffs.moments import Day
from ispcp import Bill, PaymentRequest
from ispcp.values import Amount, Id, Instant, Text


class SharedPayment(BaseModel):
    paymentid: Id
    amount: Amount
    paid_at: Instant
    reference: Text


class SharedInvoice(BaseModel):
    host: Id
    request: PaymentRequest
    bills: list[Bill]  # its own, and those that they credit
    disputed: dict[Id, Text | None]  # the reasons, by billid
    payments: list[SharedPayment]


class SharedBooks(BaseModel):
    format: Literal["fairamp-books-1"]
    kept_by: Id
    kept_for: Id
    invoices: list[SharedInvoice]


class PeerExport(OnePeer):
    first: Day | None = Field(None, alias="from", description="Leave out what was settled before this day.")


# One that is unanswered is still on its way to the peer. A write-off is our own affair.
_BOOKS = """
    select json_build_object('format', 'fairamp-books-1', 'kept_by', $2::text, 'kept_for', $3::text, 'invoices', array(
        select json_build_object(
            'host', case when i.direction = 'sent' then $2 else $3 end,
            'request', json_build_object('invoiceid', invoiceid, 'billids', billids, 'amount', amount::text,
                                         'currency', currency, 'issued_at', issued_at, 'due_on', due_on),
            'bills', array(
                with own as (select * from bills
                             where peer_id = $1 and direction = i.direction and billid = any(i.billids))
                select document from own union select b.document from bills b join own on own.credits_id = b.id
                union select document from disputed_bills where invoice_id = i.id and document is not null),
            'disputed', (select coalesce(json_object_agg(billid, reason), '{}') from disputed_bills
                         where invoice_id = i.id),
            'payments', array(
                select json_build_object('paymentid', paymentid, 'amount', amount::text, 'paid_at', paid_at,
                                         'reference', reference)
                from payments where invoice_id = i.id and not write_off order by id))
        from invoices i where peer_id = $1 and answered
          and (issued_at >= $4::date - 1 or owed <> 0 or state = 'disputed'
               or exists (select from payments where invoice_id = i.id and paid_at >= $4::date - 1))
        order by id))::text"""


@operation(
    "peer export", "GET /peers/{id}/books", Role.ADMIN, example="BETA --from 2027-01-31 --out books-for-beta.json"
)
async def export_books(ctx: Context, given: PeerExport) -> Download:
    """Save our invoices, bills and payments with a peer, for its `csms peer recover` after a restore.

    It holds the bills as they were exchanged, with the tokens that they name. Pass it on as you would a backup.
    """
    peer, first = await find_peer(ctx.db, given.id), given.first or date(1900, 1, 1)
    text = await ctx.db.fetchval(_BOOKS, peer.id, ctx.services.provider_id, peer.provider_id, first)
    if len(content := text.encode()) > MAX_FILE_BYTES:
        raise Conflict(f"that is over {MAX_FILE_BYTES >> 20} MiB; give a later --from", field="from")
    return Download.of("books.json", content)
