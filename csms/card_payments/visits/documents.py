"""Issuing a visit's receipts and credit notes. Together they come to what the visitor has paid."""

from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal

from csms.billing.driver_invoices.issuing import DraftInvoice, InvoiceItem, issue_invoices
from csms.billing.invoices.vat import VatTotal, vat_totals
from csms.billing.transaction import AccountingTransaction
from csms.billing.views import bill_amounts
from csms.card_payments.booking import book_entry, booked_for
from csms.card_payments.visits.charging import OWN_BILL_SQL, VISIT_SQL
from csms.common.money import round_money
from csms.db.pool import Row

_BILLS = f"b.gross <> 0 and b.id in (select b.id from {VISIT_SQL} join bills b on {OWN_BILL_SQL} where v.id = $1)"
_ISSUED = """select amount, array(select bill_id from invoice_bills where invoice_id = i.id) as bill_ids
             from invoices i where card_payment_id = $1 and currency = $2"""
_DISCOUNTS = """select net, vat_percent from invoice_items join invoices i on i.id = invoice_id
                where card_payment_id = $1 and currency = $2"""


async def close_visit(tx: AccountingTransaction, payment: Row) -> list[int] | None:
    """Issue what a visit still lacks, and write off what is disputed. So each visit comes to nothing by itself.

    Return the documents' ids, or None if a correction needs a refund first.
    """
    booked, currency = await booked_for(tx, payment), payment["currency"]
    bills = defaultdict[str, list[Row]](list)
    for bill in sorted(await bill_amounts(tx.db, _BILLS, payment["id"]), key=lambda bill: bill["id"]):
        bills[bill["currency"]].append(bill)
    billed, paid = sum((bill["gross"] for bill in bills[currency]), Decimal(0)), booked["taken"] - booked["refunded"]
    if (kept := paid - booked["disputed"]) > billed:
        return None
    price = min(billed, paid)
    drafts = []
    for each, its_bills in bills.items():  # a correction may have chosen a tariff in another currency
        drafts += await _drafts(tx, payment, each, its_bills, price if each == currency else Decimal(0))
    issued = await issue_invoices(tx, payment["owner_id"], tx.month(tx.now), drafts) if drafts else []
    await book_entry(tx, payment, price - kept - booked["written_off"], write_off=True)
    settle = """update invoices set state = case when credit_note then 'credited' else 'paid' end,
                                    language = coalesce($2, language) where id = any($1)"""
    await tx.db.execute(settle, issued, payment["language"])
    return issued


async def _drafts(
    tx: AccountingTransaction, payment: Row, currency: str, bills: Sequence[Row], price: Decimal
) -> list[DraftInvoice]:
    """Return a document for each new bill. The last, or one of its own, has the discount that leads to the price."""
    earlier = await tx.db.fetch(_ISSUED, payment["id"], currency)
    new = [bill for bill in bills if not any(bill["id"] in each["bill_ids"] for each in earlier)]
    empty = DraftInvoice(payment["driver_id"], currency, [], card_payment_id=payment["id"], by_card=Decimal(0))
    drafts = [empty._replace(bills=[bill], by_card=bill["gross"]) for bill in new]
    if difference := price - sum(each["amount"] for each in earlier) - sum(bill["gross"] for bill in new):
        given = [InvoiceItem("DISCOUNT", None, *row) for row in await tx.db.fetch(_DISCOUNTS, payment["id"], currency)]
        last = drafts.pop() if drafts else empty
        items = discount_items(vat_totals(bills), price, given, currency)
        drafts.append(last._replace(items=items, by_card=(last.by_card or 0) + difference))
    return drafts


def discount_items(
    billed: Sequence[VatTotal], price: Decimal, given: Sequence[InvoiceItem], currency: str
) -> list[InvoiceItem]:
    """Return the items that, after those given before, lower each VAT rate's sum by the same share, to a price."""
    gross = sum(total.gross for total in billed)
    items = []
    for total in billed:
        wanted = round_money(total.net * (price - gross) / gross if gross else 0, currency)
        so_far = sum(item.net for item in given if item.vat_percent == total.vat_percent)
        items.append(InvoiceItem("DISCOUNT", None, wanted - so_far, total.vat_percent))
    return [item for item in items if item.net] or items[-1:]  # a document needs a line
