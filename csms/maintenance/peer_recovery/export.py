"""`csms peer export` and its file format: our accounts with a peer, from which it can recover what it has lost."""

from datetime import date
from typing import Literal

from pydantic import BaseModel, Field

from csms.accounts.peers import find_peer
from csms.billing.bank.later_payments import EXCHANGED_PAYMENTS_SQL
from csms.billing.model import Bill, PeerInvoice
from csms.common.errors import Conflict
from csms.common.text import MAX_FILE_BYTES
from csms.common.values import Amount, ExternalId, ExternalText, Instant
from csms.operations.declare import Context, Download, Role, operation
from csms.roaming.admin.peer_fields import OnePeer
from csms.tariffs.date_fields import Day


class ExportedPayment(BaseModel):
    """A payment of an exported invoice."""

    paymentid: ExternalId
    amount: Amount
    paid_at: Instant
    reference: ExternalText


class ExportedInvoice(BaseModel):
    """An invoice in either direction, with all that is needed to book it again. `host` sent it."""

    host: ExternalId
    request: PeerInvoice
    bills: list[Bill]  # its own, and those that they credit
    disputed: dict[ExternalId, ExternalText | None]  # the reasons, by billid
    payments: list[ExportedPayment]


class ExportedAccounts(BaseModel):
    """The whole file."""

    format: Literal["fairamp-books-1"]
    kept_by: ExternalId
    kept_for: ExternalId
    invoices: list[ExportedInvoice]


class PeerExport(OnePeer):
    """Which peer's accounts to export, and from when."""

    first: Day | None = Field(None, alias="from", description="Leave out what was settled before this day.")


# An unanswered invoice is left out, since it is still on its way to the peer. So is a write-off, which only we know of.
_EXPORT_SQL = f"""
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
            'disputed', (select coalesce(json_object_agg(billid, coalesce(reason->'text', reason)), '{{}}')
                         from disputed_bills where invoice_id = i.id),
            'payments', array(
                select json_build_object('paymentid', paymentid, 'amount', amount::text, 'paid_at', paid_at,
                                         'reference', reference)
                from ({EXCHANGED_PAYMENTS_SQL}) exchanged order by id))
        from invoices i where peer_id = $1 and answered and running_key is null
          and (issued_at >= $4::date - 1 or owed <> 0 or state = 'disputed'
               or exists (select from payments where invoice_id = i.id and paid_at >= $4::date - 1))
        order by id))::text"""


@operation(
    "peer export", "GET /peers/{id}/books", Role.ADMIN, example="BETA --from 2027-01-31 --out books-for-beta.json"
)
async def export_books(ctx: Context, given: PeerExport) -> Download:
    """Save our invoices, bills and payments with a peer to a file, for its `csms peer recover` after a restore.

    The file holds the bills as they were exchanged, with the tokens that they name. Keep it as safe as a backup.
    """
    peer, first = await find_peer(ctx.db, given.id), given.first or date(1900, 1, 1)
    text = await ctx.db.fetchval(_EXPORT_SQL, peer.id, ctx.services.provider_id, peer.provider_id, first)
    if len(content := text.encode()) > MAX_FILE_BYTES:
        raise Conflict("peer-export-too-large", mib=MAX_FILE_BYTES >> 20, field="from")
    return Download.of("books.json", content)
