"""Issuing invoices to drivers: one for each month and currency, with all their bills and items of that month."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from typing import NamedTuple

from csms.accounts import ledger
from csms.accounts.inserts import insert_rows
from csms.accounts.ledger import LedgerAccount, LedgerReference, LedgerTransfer, Payer, balance_sql
from csms.billing.debits.accounts import with_unusable_mandate
from csms.billing.driver_invoices.events import announce
from csms.billing.driver_invoices.owed import update_owed
from csms.billing.invoices.references import payment_reference
from csms.billing.invoices.vat import RatedAmount, VatTotal, invoice_totals, rated_amounts
from csms.billing.parties import driver_party, seller_party
from csms.billing.pdfs.queue import queue_documents, record_balances
from csms.billing.transaction import AccountingTransaction
from csms.billing.views import bill_amounts
from csms.db.pool import Row
from csms.events.log import EventType
from csms.tariffs.seller import next_invoice_numbers, seller_of

_AT_A_TIME = 50  # drivers; chargers are served in between
# What prepaid drivers have paid, beyond all that they were billed before the month $2.
_CREDIT = f"""select driver_id, currency, -{balance_sql(LedgerAccount.DRIVER_RECEIVABLE)} as credit from ledger_entries
              where driver_id in (select id from drivers where id = any($1) and prepaid)
                and (month < $2 or payment_id is not null) group by 1, 2"""


class InvoiceItem(NamedTuple):
    """Something on an invoice that is not a bill. Each field is a column of `invoice_items`."""

    type: str  # a key of `LINE_NAMES`
    description: str | None  # the seller's own words
    net: Decimal
    vat_percent: Decimal | None


class DraftInvoice(NamedTuple):
    """What one driver is to be invoiced in one currency."""

    driver_id: int
    currency: str
    bills: Sequence[Row]  # from `bill_amounts`
    items: Sequence[InvoiceItem] = ()
    credit: Decimal | None = None  # a prepaid driver's, if it may not be enough for a receipt
    card_payment_id: int | None = None  # a visitor's
    by_card: Decimal | None = None  # what a visitor has paid. That is its amount, so we bear the rounding of its VAT

    @property
    def totals(self) -> list[VatTotal]:
        """Its sums for each VAT rate."""
        amounts = [amount for bill in self.bills for amount in rated_amounts(bill)]
        amounts += [RatedAmount(item.vat_percent, item.net, item.net) for item in self.items]
        return invoice_totals(amounts, self.currency)


# By driver and currency.
MonthItems = Mapping[tuple[int, str], Sequence[InvoiceItem]]


async def invoice_month(tx: AccountingTransaction, owner_id: int, month: date, items: MonthItems) -> list[int]:
    """Invoice an owner's drivers for a month that is being closed. Return the invoices' ids.

    Whoever was billed nothing, or was credited all of it, gets none. Visitors have had their receipts.
    """
    currencies = defaultdict(set)
    query = """select distinct driver_id, currency from bills
               where month = $1 and owner_id = $2 and driver_id is not null"""
    billed = [(row["driver_id"], row["currency"]) for row in await tx.db.fetch(query, month, owner_id)]
    for driver_id, currency in [*billed, *items]:
        currencies[driver_id].add(currency)
    by_name = "select id from drivers where id = any($1) and kind <> 'visitors' order by lower(name)"
    driver_ids, issued = [key for (key,) in await tx.db.fetch(by_name, [*currencies])], []
    for first in range(0, len(driver_ids), _AT_A_TIME):
        some, bills = driver_ids[first : first + _AT_A_TIME], defaultdict(list)
        condition = """b.month = $1 and b.driver_id = any($2)
                       and not exists (select from invoice_bills where bill_id = b.id)"""
        for bill in await bill_amounts(tx.db, condition, month, some):
            bills[bill["driver_id"], bill["currency"]].append(bill)
        accounts = [(driver_id, currency) for driver_id in some for currency in sorted(currencies[driver_id])]
        credit = {(row["driver_id"], row["currency"]): row["credit"] for row in await tx.db.fetch(_CREDIT, some, month)}
        drafts = [
            DraftInvoice(*account, bills[account], items.get(account, ()), credit.get(account, Decimal(0)))
            for account in accounts
        ]
        issued += await issue_invoices(tx, owner_id, month, [draft for draft in drafts if _has_amounts(draft)])
    return issued


def _has_amounts(draft: DraftInvoice) -> bool:
    return bool(draft.items or sum(bill["gross"] for bill in draft.bills)) or any(total.net for total in draft.totals)


async def issue_invoices(
    tx: AccountingTransaction, owner_id: int, month: date, drafts: Sequence[DraftInvoice]
) -> list[int]:
    """Issue invoices of one owner in a month, and return their ids."""
    keys = await store_invoices(tx, owner_id, month, drafts)
    await finish_invoices(tx, keys, [draft.driver_id for draft in drafts])
    return keys


async def store_invoices(
    tx: AccountingTransaction, owner_id: int, month: date, drafts: Sequence[DraftInvoice]
) -> list[int]:
    """Number and store invoices, and post what they add to their bills. `finish_invoices` must follow."""
    seller, today = await seller_of(tx.db, owner_id), tx.now.astimezone(tx.zone).date()
    driver_ids = [draft.driver_id for draft in drafts]
    drivers = {row["id"]: row for row in await tx.db.fetch("select * from drivers where id = any($1)", driver_ids)}
    with_mandate = [key for key, driver in drivers.items() if driver["mandate"]]
    rows, amounts, unusable = [], [], await with_unusable_mandate(tx.db, seller, with_mandate, today)
    for draft, number in zip(drafts, await next_invoice_numbers(tx.db, owner_id, len(drafts)), strict=True):
        driver, totals = drivers[draft.driver_id], draft.totals
        buyer = driver_party(driver) | ({"mandate": None} if draft.driver_id in unusable else {})
        is_visit = draft.by_card is not None
        parts = [total.gross for total in totals] if draft.by_card is None else [draft.by_card]
        amounts.append(amount := sum(parts, Decimal(0)))
        is_prepaid = driver["prepaid"] and (draft.credit is None or draft.credit >= amount)
        is_receipt = amount >= 0 and (is_visit or is_prepaid)
        row = {
            "direction": "sent",
            "driver_id": draft.driver_id,
            "invoiceid": number.text,
            "payment_reference": payment_reference(owner_id, number.serial),
            "billids": [],
            "amount": amount,
            "currency": draft.currency,
            "month": month,
            "issued_at": tx.now,
            "due_on": today + timedelta(days=seller.payment_days) if amount > 0 and not is_receipt else None,
            "parties": {"seller": seller_party(seller), "buyer": buyer, "timezone": tx.zone.key},
            "credit_note": amount < 0,
            "receipt": is_receipt,
            "card_payment_id": draft.card_payment_id,
            "totals": [total.model_dump(mode="json") for total in totals],
        }
        rows.append(row)
    keys = await insert_rows(tx.db, "invoices", rows)
    issued = [*zip(keys, drafts, amounts, strict=True)]
    await tx.db.execute(
        "insert into invoice_bills (bill_id, invoice_id) select * from unnest($1::bigint[], $2::bigint[])",
        [bill["id"] for draft in drafts for bill in draft.bills],
        [key for key, draft, _ in issued for _ in draft.bills],
    )
    item_rows = [item._asdict() | {"invoice_id": key} for key, draft, _ in issued for item in draft.items]
    await insert_rows(tx.db, "invoice_items", item_rows)
    await ledger.post(tx.db, [transfer for each in issued for transfer in _transfers(*each, month)], tx.now)
    await announce(tx, EventType.DRIVER_INVOICE_ISSUED, keys)
    return keys


async def finish_invoices(tx: AccountingTransaction, keys: Sequence[int], driver_ids: Sequence[int]) -> None:
    """Work out what new invoices ask these drivers to pay, and have their PDFs made."""
    await update_owed(tx, driver_ids)
    await record_balances(tx.db, keys)
    await queue_documents(tx.db, keys)


def _transfers(invoice_id: int, draft: DraftInvoice, amount: Decimal, month: date) -> list[LedgerTransfer]:
    """Return the items, and the VAT that the invoice has beyond its bills'. The bills were posted as they were made."""
    reference = LedgerReference(month, draft.currency, Payer(driver_id=draft.driver_id), invoice_id=invoice_id)
    items_net = sum((item.net for item in draft.items), Decimal(0))
    more_vat = amount - items_net - sum(bill["gross"] for bill in draft.bills)
    roaming = sum((item.net for item in draft.items if item.type == "ROAMING"), Decimal(0))
    borne = sum((total.gross for total in draft.totals), Decimal(0)) - amount
    return [
        LedgerTransfer(LedgerAccount.DRIVER_RECEIVABLE, LedgerAccount.FEE_REVENUE, items_net - roaming, reference),
        LedgerTransfer(LedgerAccount.DRIVER_RECEIVABLE, LedgerAccount.ROAMING_REVENUE, roaming, reference),
        LedgerTransfer(LedgerAccount.DRIVER_RECEIVABLE, LedgerAccount.VAT_CHARGED, more_vat, reference),
        LedgerTransfer(LedgerAccount.ROUNDING, LedgerAccount.VAT_CHARGED, borne, reference),
    ]
