"""Reading invoices for commands and pages."""

from datetime import date, datetime

from pydantic import Field

from csms.accounts.peers import NO_INVOICE_MESSAGES_SQL
from csms.billing.invoices.state import InvoiceState
from csms.billing.invoices.vat import VatTotal, vat_totals
from csms.billing.model import Direction
from csms.billing.views import BillView, bill_rows
from csms.common.errors import Conflict, NotFound
from csms.common.messages import Message
from csms.db.pool import Db, Row
from csms.operations.declare import Output
from csms.operations.fields import Money, Number, Worded

# The objections that stand even if a person accepts the bill.
_FOR_THE_PEER_TO_MEND = {"bill-not-returned", "bill-named-twice", "bill-on-another-invoice", "bill-in-other-currency"}
_FOR_THE_PEER_TO_MEND |= {"credit-without-bill", "bill-credited-already", "credit-differs-from-bill", "bill-negative"}
_FOR_THE_PEER_TO_MEND |= {"invoice-total-differs", "offline-bill-unknown-user"}
# Pairs of the invoice `own` and the credit note `note` that corrects it.
_CORRECTIONS = """invoice_bills own join bills c on c.credits_id = own.bill_id
                  join invoice_bills note on note.bill_id = c.id and note.invoice_id <> own.invoice_id"""
# The month that the invoice `i` is for. An owner's is booked in a later one if the operator has closed its own first.
INVOICED_MONTH_SQL = "coalesce((select month from settlements where invoice_id = i.id), i.month)"


class InvoiceView(Output):
    """An invoice or a credit note, to or from a peer."""

    id: int
    number: str = Field(description="The number that its sender gave it.")
    peer: str
    direction: Direction
    credit_note: bool
    issued_at: datetime
    due_on: date | None
    amount: Money
    owed: Money = Field(
        description="What is still to pay. On a received one, disputed bills are left out. Negative: a refund is due."
    )
    currency: str
    state: InvoiceState
    reason: str | None = Field(description="Why it, or our payment of it, is disputed.")


class CreditedInvoice(InvoiceView):
    """An invoice, with the credit notes that were just issued for it."""

    new_credit_notes: list[str] = Field(description="The numbers of the new credit notes.")


class DisputedBill(Output):
    """A bill on an invoice that its receiver has not accepted."""

    billid: str
    token: str | None
    charger: str | None
    started_at: datetime | None
    energy_wh: Number | None
    gross: Money | None
    currency: str = Field(description="The bill's own, which may not be the invoice's.")
    reason: Worded | None
    peer_cause: str | None = Field(description="The peer disputes it, and gave this code for why.")
    acceptable: bool = Field(description="We dispute it, and `csms invoice accept` can end that.")
    has_cdr: bool


class InvoicePayment(Output):
    """A payment, a refund or a write-off on an invoice."""

    paid_at: datetime
    amount: Money
    write_off: bool
    reference: str


class InvoiceDetail(InvoiceView):
    """An invoice with its parties, totals, bills, disputes and payments."""

    seller: dict[str, str | None] | None = Field(
        description="On an invoice that we sent: our details when it was issued."
    )
    buyer: dict[str, str | None] | None
    peer_name: str = Field(description="The peer's legal name, or else its id.")
    delivery: Worded | None = Field(description="What you must do, if the invoice does not reach the peer by itself.")
    reverse_charge: bool
    totals: list[VatTotal]
    bills: list[BillView]
    disputed: list[DisputedBill]
    rejected: list[DisputedBill] = Field(description="The bills that we will not pay.")
    running: bool = Field(description="We made it for an OCPI peer's bills, and it grows with them.")
    payments: list[InvoicePayment]
    credit_notes: list[InvoiceView] = Field(description="The credit notes that correct it.")
    corrects: list[InvoiceView] = Field(description="For a credit note: the invoices that it corrects.")


async def invoice_rows(db: Db, condition: str, *values: object) -> list[Row]:
    """Return the fields of the invoices `i` that meet an SQL condition."""
    return await db.fetch(
        f"""select i.id, i.invoiceid as number, p.provider_id as peer, i.peer_id, i.direction, i.credit_note,
                   i.issued_at, i.due_on, i.amount, i.owed, i.currency, i.state,
                   coalesce(i.reason, i.payment_objection) as reason,
                   coalesce(p.legal_name, p.provider_id) as peer_name, {NO_INVOICE_MESSAGES_SQL} as by_hand,
                   i.running_key is not null as running,
                   i.totals as stored_totals, i.parties->'seller' as seller, i.parties->'buyer' as buyer
            from invoices i join peers p on p.id = i.peer_id where {condition}""",
        *values,
    )


async def find_invoice(db: Db, name: int | str) -> Row:
    """Return an invoice by its id or its number. The sender chooses the number, so two peers may have used the same."""
    condition = "i.id = $1" if isinstance(name, int) else "lower(i.invoiceid) = lower($1) order by i.id limit 10"
    rows = await invoice_rows(db, condition, name)
    if not rows and await db.fetchval(f"select true from invoices i where {condition}", name):
        raise Conflict("invoice-is-to-driver", invoice=name)
    if not rows:
        raise NotFound("no-such-invoice", invoice=name)
    if len(rows) > 1:
        each = [Message("invoice-choice", id=row["id"], direction=row["direction"], peer=row["peer"]) for row in rows]
        raise Conflict("invoice-number-ambiguous", number=name, choices=each)
    return rows[0]


async def bills_on(db: Db, invoice_id: int) -> list[Row]:
    """Return the booked bills on an invoice, with their lines."""
    condition = "b.id in (select bill_id from invoice_bills where invoice_id = $1) order by b.id"
    return await bill_rows(db, condition, invoice_id, lines=True)


async def invoice_detail(db: Db, name: int | str) -> InvoiceDetail:
    """Return all that is known about an invoice."""
    invoice = await find_invoice(db, name)
    invoice_id, bills = invoice["id"], await bills_on(db, invoice["id"])
    disputed = await db.fetch(
        """select billid, reason, peer_cause, rejected, it->>'userid' as token, it->>'cpid' as charger,
                  exists (select from original_bills o
                          where (o.peer_id, o.billid) = ($2, d.billid) and o.document is not null) as has_cdr,
                  it->>'start' as started_at, it->'energy_wh' as energy_wh, it->>'amount' as gross,
                  coalesce(it->>'currency', $4) as currency
           from disputed_bills d, coalesce(d.document, (
               select b.document from bills b where b.peer_id = $2 and b.direction = $3 and b.billid = d.billid)) it
           where invoice_id = $1 order by started_at, billid""",
        invoice_id,
        invoice["peer_id"],
        invoice["direction"],
        invoice["currency"],
    )
    payments = await db.fetch("select * from payments where invoice_id = $1 order by id", invoice_id)
    held = [(row["rejected"], DisputedBill(**row, acceptable=_is_acceptable(invoice, row))) for row in disputed]
    return InvoiceDetail(
        **invoice,
        delivery=Message("send-invoice-yourself", invoice=invoice_id) if is_sent_by_hand(invoice) else None,
        reverse_charge=any(bill["reverse_charge"] for bill in bills),
        totals=invoice["stored_totals"] or vat_totals(bills),
        bills=[BillView(**row) for row in bills],
        disputed=[bill for is_rejected, bill in held if not is_rejected],
        rejected=[bill for is_rejected, bill in held if is_rejected],
        payments=[InvoicePayment(**row) for row in payments],
        credit_notes=await _related(db, invoice_id, "own", "note"),
        corrects=await _related(db, invoice_id, "note", "own"),
    )


def is_sent_by_hand(invoice: Row) -> bool:
    """Say whether it is an invoice of ours that people deliver, and whose payment the peer does not report."""
    return bool(invoice["by_hand"]) and invoice["direction"] == "sent"


def _is_acceptable(invoice: Row, disputed: Row) -> bool:
    return invoice["direction"] == "received" and Message.of(disputed["reason"]).code not in _FOR_THE_PEER_TO_MEND


async def _related(db: Db, invoice_id: int, its_side: str, other_side: str) -> list[InvoiceView]:
    others = f"select {other_side}.invoice_id from {_CORRECTIONS} where {its_side}.invoice_id = $1"
    return [InvoiceView(**row) for row in await invoice_rows(db, f"i.id in ({others}) order by i.id", invoice_id)]
