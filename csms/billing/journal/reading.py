"""Gathering the entries of a closed month into vouchers."""

from collections.abc import Hashable
from datetime import date, datetime

from csms.accounts.ledger import LedgerAccount, Payer
from csms.billing.invoices.vat import VatTotal, rated_amounts
from csms.billing.journal.vouchers import PURCHASES, Supply, Voucher, VoucherKind, rate_name
from csms.billing.settlements.views import SettlementDocument
from csms.billing.views import LINES_SQL
from csms.db.isolation.connections import across_owners
from csms.db.pool import Db, Row
from csms.tariffs.seller import PROVIDER

_AT_A_TIME = 500  # entries; chargers are served in between
# So that the journal stays the same, it knows only the invoices that were there at the closing ($3), and takes a
# driver's name from the last of them.
_ENTRIES = f"""
    select l.*, b.direction, b.passes_on_id, b.net, b.gross, {LINES_SQL},
           coalesce((b.document->>'reverse_charge')::boolean, false) as reverse_charge,
           i.id as on_invoice, i.invoiceid, i.month as invoice_month, i.totals, y.write_off,
           (select invoiceid from invoices where id = y.invoice_id) as pays, t.document as settlement,
           (coalesce(y.paid_at, i.issued_at, case when b.id is null then l.at end) at time zone provider_zone())::date
               as day,
           coalesce(i.parties->'buyer'->>'legal_name',
                    (select parties->'buyer'->>'legal_name' from invoices
                     where driver_id = l.driver_id and month <= $2 order by id desc limit 1),
                    (select name from drivers where id = l.driver_id), '') as name,
           (select provider_id from peers where id = l.peer_id) as peer
    from (select * from ledger_entries where month = $2 and owner_id = $1 and id > $4
          order by id limit {_AT_A_TIME}) l
    left join bills b on b.id = l.bill_id left join payments y on y.id = l.payment_id
    left join settlements t on t.id = l.settlement_id
    left join invoice_bills its on its.bill_id = l.bill_id and coalesce(its.added_at, $3) <= $3
    left join invoices i on i.id = coalesce(l.invoice_id, its.invoice_id) and (l.bill_id is null or i.issued_at <= $3)
    order by l.id"""


async def month_vouchers(db: Db, owner_id: int, month: date, last_day: date, closed_at: datetime) -> list[Voucher]:
    """Return all of a closed month in one owner's books, by day."""
    vouchers, explained, after = dict[Hashable, Voucher](), set[int](), 0
    async with across_owners(db) as whole:  # a settlement is in the books of both sides
        while rows := await whole.fetch(_ENTRIES, owner_id, month, closed_at, after):
            for row in rows:
                if (key := _key(row)) not in vouchers:
                    vouchers[key] = _voucher(row, last_day)
                vouchers[key].enter(LedgerAccount(row["debit"]), LedgerAccount(row["credit"]), row["amount"])
                if row["bill_id"] and row["bill_id"] not in explained:
                    explained.add(row["bill_id"])
                    _explain_bill(vouchers[key], row)
            after = rows[-1]["id"]
        query = """select i.id, net, vat_percent from invoices i join invoice_items on invoice_id = i.id
                   where i.owner_id = $1 and i.month = $2"""
        for invoice_id, net, percent in await whole.fetch(query, owner_id, month):
            if voucher := vouchers.get(("invoice", invoice_id)):
                voucher.explain(Supply(LedgerAccount.FEE_REVENUE, voucher.payer.receivable, rate_name(percent)), net)
    return sorted(vouchers.values(), key=lambda voucher: voucher.day)


def _key(row: Row) -> Hashable:
    if row["on_invoice"]:
        return "invoice", row["on_invoice"]
    if row["bill_id"]:
        return "bills", Payer.of(row), row["direction"], row["currency"]
    return ("settlement", row["settlement_id"]) if row["settlement"] else ("entry", row["id"])


def _voucher(row: Row, last_day: date) -> Voucher:
    kind, number = _document(row)
    name = row["peer"] or row["name"]
    voucher = Voucher(kind, number, row["day"] or last_day, row["currency"], Payer.of(row), name)
    voucher.totals = [VatTotal(**total) for total in row["totals"] or ()]
    voucher.has_own_vat = row["invoice_month"] == row["month"]
    if kind == "settlement":
        _explain_settlement(voucher, SettlementDocument(**row["settlement"]), row["owner_id"])
    return voucher


def _document(row: Row) -> tuple[VoucherKind, str]:
    if row["on_invoice"]:
        return "invoice", row["invoiceid"]
    if row["bill_id"]:
        return "bills", f"{row['month']:%Y-%m}-{row['peer'] or row['driver_id']}"
    if row["settlement"]:
        return "settlement", row["settlement"]["reference"]
    if row["payment_id"]:  # with the invoice's number, a bookkeeping program matches the two
        return "write-off" if row["write_off"] else "payment", row["pays"] or f"P{row['payment_id']}"
    return "entry", f"L{row['id']}"


def _explain_bill(voucher: Voucher, bill: Row) -> None:
    if bill["direction"] == "received":
        accounts = LedgerAccount.ROAMING_COST, LedgerAccount.PEER_PAYABLE
    else:
        revenue = LedgerAccount.ROAMING_REVENUE if bill["passes_on_id"] else LedgerAccount.REVENUE
        accounts = revenue, voucher.payer.receivable
    for percent, net, gross in rated_amounts(bill):
        rate = rate_name(percent, reverse_charge=bill["reverse_charge"] and net == gross)
        voucher.explain(Supply(*accounts, rate), net, gross - net)


def _explain_settlement(voucher: Voucher, sums: SettlementDocument, owner_id: int) -> None:
    between, is_provider = LedgerAccount.SETTLEMENTS, owner_id == PROVIDER
    operator, owner = sums.parties
    voucher.name = (owner if is_provider else operator).legal_name
    collected = LedgerAccount.SITE_COST if is_provider else LedgerAccount.REVENUE
    supply = Supply(collected, between, rate_name(sums.collected_vat_percent))
    voucher.explain(supply, sums.collected_net, sums.collected_vat)
    if not is_provider:
        rate, service = rate_name(sums.invoiced_vat_percent), sums.share + sums.fee + sums.charger_fees
        voucher.explain(Supply(LedgerAccount.FEE_COST, between, rate), service)
        voucher.explain(Supply(LedgerAccount.ROAMING_COST, between, rate), sums.roaming)
        voucher.bring_vat_to(rate, PURCHASES, service + sums.roaming, sums.invoiced_vat)
