"""Reading what invoices of ours say."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

from csms.billing.invoices.vat import RatedAmount, VatTotal, rated_amounts, vat_totals
from csms.billing.invoices.views import INVOICED_MONTH_SQL, bills_on
from csms.billing.parties import complete_parties
from csms.billing.pdfs.content import InvoiceContent, InvoicedSession, InvoiceLine
from csms.common.money import as_price
from csms.db.pool import Db, Row
from csms.languages.codes import ENGLISH
from csms.tariffs.date_fields import month_after

_MEASURED_UNITS = "kWh", "h"
_INVOICE = f"""
    select i.*, {INVOICED_MONTH_SQL} as for_month, coalesce(i.parties->>'timezone', provider_zone()) as zone,
           (select kind = 'visitors' from drivers where id = i.driver_id) as to_visitor,
           exists (select from ocpi_links where peer_id = i.peer_id) as of_cdrs,
           array(select distinct earlier.invoiceid from invoice_bills own join bills c on c.id = own.bill_id
                 join invoice_bills credited on credited.bill_id = c.credits_id and credited.invoice_id <> i.id
                 join invoices earlier on earlier.id = credited.invoice_id where own.invoice_id = i.id
                 union (select invoiceid from invoices where card_payment_id = i.card_payment_id and i.credit_note
                        and receipt and id < i.id order by id desc limit 1)) as corrects
    from invoices i where i.id = $1"""


async def invoice_content(db: Db, invoice_id: int) -> InvoiceContent:
    """Return what an invoice says. Raises DetailsMissing while a party's legal details are not known."""
    (invoice,) = await db.fetch(_INVOICE, invoice_id)
    bills, zone = await bills_on(db, invoice_id), ZoneInfo(invoice["zone"])
    items = await db.fetch("select * from invoice_items where invoice_id = $1 order by id", invoice_id)
    amount, currency, to_visitor = invoice["amount"], invoice["currency"], bool(invoice["to_visitor"])
    totals = [VatTotal(**total) for total in invoice["totals"]] if invoice["totals"] else vat_totals(bills)
    has_vat = any(total.vat or total.vat_percent for total in totals)
    reverse_charge = any(bill["reverse_charge"] for bill in bills)
    seller, buyer = await complete_parties(db, invoice, has_vat=has_vat, reverse_charge=reverse_charge)
    bills = sorted(bills, key=lambda bill: (bill["charged_by"] or "", bill["started_at"], bill["id"]))
    sessions = [
        _session(bill, zone, to_peer=invoice["peer_id"] is not None, is_cdr=invoice["of_cdrs"]) for bill in bills
    ]
    owed = 0 if to_visitor else invoice["owed_at_issue"]
    is_monthly = invoice["driver_id"] and not (to_visitor and sessions)
    return InvoiceContent(
        number=invoice["invoiceid"],
        kind="credit-note" if invoice["credit_note"] else "receipt" if invoice["receipt"] or to_visitor else "invoice",
        language=invoice["language"] or ENGLISH,
        issued_at=invoice["issued_at"].astimezone(zone),
        period=_period(sessions, invoice["for_month"] if is_monthly else None),
        seller=seller,
        buyer={"country": buyer["country"]} if to_visitor else buyer,
        currency=currency,
        amount=amount,
        totals=totals,
        sessions=sessions,
        items=[
            InvoiceLine(row["type"], row["net"], row["vat_percent"], description=row["description"]) for row in items
        ],
        due_on=invoice["due_on"],
        payment_reference=invoice["payment_reference"],
        paid=as_price(Decimal(0) if owed is None or amount < 0 else amount - owed, currency),
        paid_by_card=to_visitor,
        older_debt=as_price(invoice["older_debt"] or Decimal(0), currency),
        corrects=invoice["corrects"],
    )


def _period(sessions: Sequence[InvoicedSession], month: date | None) -> tuple[date, date]:
    """Return the first and the last day. A month's invoice may also have a late bill from an earlier month."""
    days = [session.ended_at.date() for session in sessions]
    days += [month, month_after(month) - timedelta(days=1)] if month else [s.started_at.date() for s in sessions]
    return min(days), max(days)


def _session(bill: Row, zone: ZoneInfo, *, to_peer: bool, is_cdr: bool) -> InvoicedSession:
    zone = ZoneInfo(bill["timezone"]) if bill["timezone"] else zone
    return InvoicedSession(
        started_at=bill["started_at"].astimezone(zone),
        ended_at=bill["ended_at"].astimezone(zone),
        charger=bill["charger"],
        energy_wh=bill["energy_wh"],
        lines=[*_lines(bill)],
        connector=bill["connector"],
        peer=bill["peer_name"] if bill["peer"] and not to_peer else None,
        driver=bill["charged_by"],
        billid=bill["billid"] if to_peer else None,
        is_cdr=is_cdr,
        is_credit=bill["credits"] is not None,
        reverse_charge=bool(bill["reverse_charge"]),
    )


def _lines(bill: Row) -> Iterator[InvoiceLine]:
    """Give a bill's lines, or one for all of it if it has none that add up."""
    amounts, nets = [*rated_amounts(bill)], [Decimal(line["amount_excl_vat"]) for line in bill["lines"]]
    if not nets or nets != [amount.net for amount in amounts]:
        yield _fixed_line("SESSION", amounts[0] if amounts else RatedAmount(None, bill["net"], bill["gross"]))
        return
    for stored, amount in zip(bill["lines"], amounts, strict=True):
        line = _fixed_line(stored["type"], amount)
        if stored["unit"] in _MEASURED_UNITS:
            quantity, price = Decimal(stored["quantity"]), Decimal(stored["unit_price"])
            line = line._replace(quantity=quantity, unit=stored["unit"], unit_price=price)
        yield line


def _fixed_line(kind: str, amount: RatedAmount) -> InvoiceLine:
    unrated_vat = amount.gross - amount.net if amount.vat_percent is None else Decimal(0)
    return InvoiceLine(kind, amount.net, amount.vat_percent, unrated_vat)
