import csv
import random
import re
from collections import Counter
from datetime import UTC, date, datetime
from decimal import ROUND_HALF_UP, Decimal

import pytest

from csms.accounts.ledger import LedgerAccount, Payer
from csms.billing.bills import BillEntry, book, credit_for, new_billid
from csms.billing.invoices.sent import queue_for_invoicing
from csms.billing.invoices.state import put_on_invoice
from csms.billing.journal.datev import DatevClient, datev_batch
from csms.billing.journal.numbering import OwnNumber, journal_lines
from csms.billing.journal.presets import preset_numbers
from csms.billing.journal.vouchers import PURCHASES, SALES, Supply, Voucher
from csms.billing.model import Bill
from csms.billing.payments.entries import Payment, book_payment
from csms.billing.transaction import begin_accounting
from csms.common.errors import Conflict
from csms.db.pool import transaction
from csms.tariffs.pricing.rounding import BillLine
from tests.support.money import charge
from tests.support.provider import PASSWORD, Refused, upload
from tests.support.sample_data.bank_files import ACCOUNT, camt, transfer
from tests.support.virtual_time import LoopClock

NUMBERS = {account: str(1000 + n) for n, account in enumerate(LedgerAccount)}
CODES = {"vat-charged": {"19": "3", "7": "2"}, "vat-paid": {"19": "9", "7": "8", "reverse-charge": "94"}}
KEYS = {"3": ("vat-charged", 19), "2": ("vat-charged", 7), "9": ("vat-paid", 19), "8": ("vat-paid", 7)}
NOVEMBER = date(2026, 11, 1), date(2026, 11, 30)


@pytest.fixture
def clock():
    return LoopClock("2026-11-30T12:00")


def cents(amount):
    return amount.quantize(Decimal("0.01"), ROUND_HALF_UP)


def moved(sums):
    return {number: amount for number, amount in sums.items() if amount}


def csv_rows(content):
    return [*csv.DictReader(content.decode("utf-8-sig").splitlines())]


def booked_from_csv(content):
    sums = Counter()
    for row in csv_rows(content):
        net, vat, gross = (Decimal(row[name]) for name in ("net", "vat", "gross"))
        is_purchase = row["type"] == "purchase"
        sums[row["debit"]] += net if is_purchase else gross
        sums[row["credit"]] -= gross if is_purchase else net
        sums[row["vat_account"]] += vat if is_purchase else -vat
    return moved(sums)


def datev_rows(content):
    header, names, *rows = csv.reader(content.decode("cp1252").split("\r\n")[:-1], delimiter=";")
    assert (len(header), {len(row) for row in (names, *rows)}) == (31, {125})
    return rows


def booked_from_datev(content):
    """A BU key takes the VAT out of the gross amount on the contra account."""
    sums = Counter()
    for amount, side, *_, account, contra, key in (row[:9] for row in datev_rows(content)):
        assert re.fullmatch(r"\d+,\d\d", amount)
        gross = Decimal(amount.replace(",", ".")) * {"S": 1, "H": -1}[side]
        vat_account, percent = KEYS.get(key, ("vat-paid", 0))
        vat = cents(gross * percent / (100 + percent))
        sums[account] += gross
        sums[contra] -= gross - vat
        sums[NUMBERS[vat_account]] -= vat
    return moved(sums)


def random_bill(rng, at, reverse_charge):
    lines = []
    for percent in [None] if reverse_charge else rng.sample([*map(Decimal, (19, 19, 7, 0))], rng.randint(1, 2)):
        net = Decimal(rng.randint(1, 3000)) / 100
        amounts = {"amount_excl_vat": net, "amount": net + cents(net * (percent or 0) / 100), "vat_percent": percent}
        lines.append(BillLine(type="FLAT", quantity="1", unit="session", unit_price=net, **amounts))
    sums = {name: sum(getattr(line, name) for line in lines) for name in ("amount_excl_vat", "amount")}
    facts = {"userid": "T", "cpid": "C", "start": at, "end": at, "energy_wh": 1000, "currency": "EUR"}
    lines = lines if rng.random() < 0.9 else None
    return Bill(billid=new_billid(), lines=lines, reverse_charge=reverse_charge, **facts, **sums)


async def trade(alpha, rng, month):
    """Bills of every kind, credits, payments, refunds and write-offs."""
    async with transaction(alpha.db) as db:
        tx = await begin_accounting(db, alpha.clock.now())
        payers = [Payer(driver_id=key) for (key,) in await db.fetch("select id from drivers where kind = 'driver'")]
        peer, at = Payer(peer_id=await db.fetchval("select id from peers")), tx.now.replace(month=month, day=9)
        entries = [
            BillEntry(random_bill(rng, at, payer == peer and n == 0), direction, at.date().replace(day=1), payer)
            for n in range(6)
            for payer, direction in [*((each, "sent") for each in (*payers, peer)), (peer, "received")]
        ]
        keys = await book(tx, entries)
        resold = entries[0]._replace(bill=random_bill(rng, at, False), passes_on_id=keys[-1])
        await book(tx, [resold, credit_for(await db.fetchrow("select * from bills where id = $1", keys[1]))])
        to_peer = "select id from bills where id = any($1) and direction = 'sent' and peer_id is not null"
        await queue_for_invoicing(tx, [key for (key,) in await db.fetch(to_peer, keys)])
        for payer in [*payers, peer] * 2:
            amount = Decimal(rng.randint(-500, 5000)) / 100
            await book_payment(tx, Payment("received", amount, "EUR", at, "", write_off=rng.random() < 0.3), payer)


async def top_up_by_card(alpha):
    """20.00 is paid by card, and paid out to the bank less a fee of 0.55."""
    async with transaction(alpha.db) as db:
        tx = await begin_accounting(db, alpha.clock.now())
        insert = """insert into card_payments (reference, page, owner_id, driver_id, amount, currency, created_at)
                    select 'R', '', 1, id, 20, 'EUR', $1 from drivers where name = '=Müller' returning id, driver_id"""
        key, driver_id = await db.fetchrow(insert, tx.now)
        payment = Payment("received", Decimal(20), "EUR", tx.now, "", card_payment_id=key)
        await book_payment(tx, payment, Payer(driver_id=driver_id))
    await alpha.run("provider set", iban=ACCOUNT)
    await alpha.run("bank import", owner="ALPHA", file=upload(camt([transfer("19.45", day="2026-11-30")])))
    await alpha.run("bank match", id=1, payout_fees="0.55")


async def test_each_owners_journal_is_its_ledger_to_the_cent_and_stays_the_same(alpha, gamma, wire, clock):
    rng, seller = random.Random(1), {"address": "Weg 1", "country": "DE", "vat": "19"}
    await alpha.run("provider set", legal_name="Alpha eG", vat_id="DE1", **seller)
    await alpha.run("peer set", id="GAMMA", invoicing="monthly")
    await alpha.run("driver add", name="=Müller")
    await trade(alpha, rng, 10)
    await alpha.db.execute("insert into month_closings values ('2026-10-01', $1)", clock.now())  # with no invoices
    await clock.jump(60)
    await alpha.run("owner add", name="elm", legal_name="Elm eG", vat_id="DE2", **seller)
    await alpha.run("owner set", name="elm", share="10", fee="4.99", fee_currency="EUR", guests=True)
    await alpha.run("tariff add", name="day", owner="elm", currency="EUR", per_kwh="0.33")
    await alpha.run("site add", name="elm", owner="elm", tariff="day")
    await alpha.run("charger add", id="elm", site="elm", password=PASSWORD)
    await alpha.run("driver add", name="Elm's own", owner="elm")
    await alpha.run("token add", id="T0", driver="=Müller")
    await alpha.run("fee add", name="Box", driver="=Müller", amount="4.13", currency="EUR")
    await charge(await wire("elm"), "T0", 7777, clock.stamp(30), clock.stamp())
    await gamma.bill("b1")
    await gamma.invoice("G.1", ["b1"])
    await trade(alpha, rng, 11)
    await top_up_by_card(alpha)
    with pytest.raises(Refused, match="2026-11 is still open"):
        await alpha.run("journal export", month="2026-11")
    await clock.go_to("2026-12-02T12:00")
    await alpha.run("month close", month="2026-11")
    with pytest.raises(Refused, match=r"numbers for: bank, .*revenue \(19 %\), .*the code for vat-charged \(7 %\)"):
        await alpha.run("journal export", month="2026-11")

    for owner in ("ALPHA", "elm"):
        await alpha.run("journal datev", owner=owner, consultant=1001, client=1)
        for account, number in NUMBERS.items():
            apart = ["reverse-charge"] if account in SALES | PURCHASES else ["none"] * (account in CODES)
            for vat in ["", *apart]:
                await alpha.run("journal set", owner=owner, account=account, vat=vat, number=number)
            for vat, code in CODES.get(account, {}).items():
                await alpha.run("journal set", owner=owner, account=account, vat=vat, code=code)

    async def exported(month, **whose):
        files = [await alpha.download("journal export", month=month, format=each, **whose) for each in ("csv", "datev")]
        ledger = Counter()
        for entry in await alpha.run("ledger list", month=month, limit=1000, owner=whose.get("owner", "ALPHA")):
            ledger[NUMBERS[entry["debit"]]] += Decimal(entry["amount"])
            ledger[NUMBERS[entry["credit"]]] -= Decimal(entry["amount"])
        assert booked_from_csv(files[0]) == booked_from_datev(files[1]) == moved(ledger)
        return files

    october, november = await exported("2026-10"), await exported("2026-11")
    elms = csv_rows((await exported("2026-11", owner="elm"))[0])
    assert {row["text"] for row in elms if "Elm's own" not in row["text"]} == {"Settlement Alpha eG"}
    assert "Bills =Müller" in {row["text"] for row in csv_rows(october[0])}
    rows = csv_rows(november[0])
    assert not [row for row in rows + elms if row["type"] == "transfer" and re.match("Bills|Settlement", row["text"])]
    cards = NUMBERS["card-payments"]
    assert {(row["debit"], row["credit"], row["gross"]) for row in rows if cards in (row["debit"], row["credit"])} == {
        (cards, NUMBERS["driver-receivable"], "20.00"),
        (NUMBERS["bank"], cards, "19.45"),
        (NUMBERS["bank-fees"], cards, "0.55"),
    }
    (invoice,) = await alpha.run("driver invoices", name="=Müller")
    own = [row for row in rows if row["document"] == invoice["number"]]
    assert sum(Decimal(row["gross"]) for row in own) == Decimal(invoice["amount"])
    assert len(own) == len({(row["credit"], row["vat_rate"]) for row in own if row["type"] == "sale"})
    assert "G-1" in [row[10] for row in datev_rows(november[1])]

    await clock.jump(60)
    await alpha.run("driver set", name="=Müller", rename="Meier")
    await alpha.run("driver pay", name="Meier", amount="1", on="2026-11-20", anyway=True)
    async with transaction(alpha.db) as db:  # a peer's invoice names bills that it sent earlier
        late = [key for (key,) in await db.fetch("select id from bills where direction = 'received'")]
        invoice_id = await db.fetchval("select id from invoices where direction = 'received'")
        await put_on_invoice(await begin_accounting(db, clock.now()), invoice_id, late)
    await clock.go_to("2027-01-02T12:00")
    await alpha.run("month close", month="2026-12")
    assert await exported("2026-11", owner="ALPHA") == november
    december = csv_rows((await exported("2026-12"))[0])
    assert [(row["date"], row["document_date"]) for row in december if row["text"] == "Payment Meier"] == [
        ("2026-12-01", "2026-11-20")
    ]
    await alpha.run("journal set", account="driver-receivable", driver="Meier", number="10012")
    assert b",10012," in await alpha.download("journal export", month="2026-12")
    with pytest.raises(Refused, match="only for vat-charged, vat-paid"):
        await alpha.run("journal set", account="bank", code="3")


def sale(rate="19", currency="EUR", name="Flat 1"):
    voucher = Voucher("invoice", "A-1", date(2026, 12, 2), currency, Payer(driver_id=1), name)
    voucher.explain(Supply(LedgerAccount.REVENUE, LedgerAccount.DRIVER_RECEIVABLE, rate), Decimal(100))
    ((net, vat),) = voucher.supplies.values()
    voucher.enter(LedgerAccount.DRIVER_RECEIVABLE, LedgerAccount.REVENUE, net)
    voucher.enter(LedgerAccount.DRIVER_RECEIVABLE, LedgerAccount.VAT_CHARGED, vat)
    return voucher


def batch(voucher, *more, length=4):
    lines = journal_lines([voucher], [*preset_numbers("skr03", 4), *more], *NOVEMBER)
    return datev_batch(lines, DatevClient(29098, 55003, 12, length), NOVEMBER[1], datetime(2026, 12, 2, tzinfo=UTC))


def test_datev_gets_the_gross_amount_and_no_key_on_an_automatic_account():
    header, _, row, end = batch(sale(name='Ö "€",=1 Ж' + "x" * 60)).decode("cp1252").split("\r\n")
    assert ";29098;55003;20251201;4;20261101;20261130;" in header
    assert row.startswith(f'119,00;"S";"EUR";;;"";10000;8400;"";3011;"A-1";"";;"Rechnung Ö ""€"" =1 ?{"x" * 41}";;')
    assert end == ""


@pytest.mark.parametrize(
    ("voucher", "more", "length", "refusal"),
    [
        (sale("reverse-charge"), [OwnNumber("revenue", "", "8200")], 4, r"for: revenue \(reverse-charge\)"),
        (sale("0"), [OwnNumber("revenue", "", "8400")], 4, r"for: revenue \(0 %\)"),
        (sale(currency="CHF"), [], 4, "amounts in CHF"),
        (sale(), [], 5, "5 digits.*1776, 8400"),
        (sale(), [OwnNumber("revenue", "19", "8200"), OwnNumber("vat-charged", "19", "1776", "U19")], 4, "key.*U19"),
    ],
)
def test_what_datev_would_book_wrongly_is_refused(voucher, more, length, refusal):
    with pytest.raises(Conflict, match=refusal):
        batch(voucher, *more, length=length)
