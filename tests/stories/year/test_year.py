"""A year of an estate: each month, invoices, ledger and bank agree to the cent. SEED picks another run."""

import asyncio
import contextlib
import os
from collections import Counter, defaultdict
from datetime import date, timedelta
from decimal import Decimal
from random import Random

import asyncpg
import pytest
from stdnum import iban

from csms.billing.pdfs import renderer
from tests.stories.year.model_bank import OPENING, ModelBank, Movement
from tests.stories.year.model_books import A_MONTH, LATER_PRICE, PRICE, VAT, ZONE, Charge, ModelBooks, cents
from tests.support.clients.wire import VERSIONS, WireCharger
from tests.support.debits import CREDITOR_ID, OTHER_IBAN
from tests.support.money import picked
from tests.support.pdfs import attached_xml, xml_values
from tests.support.provider import PASSWORD, Refused, upload
from tests.support.sample_data.bank_files import ACCOUNT, reversed_, transfer
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600), pytest.mark.usefixtures("slower_polls")]

SEED = int(os.environ.get("SEED", "1"))
FLATS = [f"Flat {n}" for n in range(1, 10)]
BY_DEBIT, (UNRELIABLE, OLD_DEBTOR, PREPAID, COMPANY_CAR, NEW_COMPANY_CAR) = FLATS[:4], FLATS[4:]
EMPLOYER, WITH_RENT = "Acme", [*BY_DEBIT[1:], UNRELIABLE, PREPAID, NEW_COMPANY_CAR]
PAYERS = [EMPLOYER, *FLATS]
IBANS = {name: f"DE{iban.calc_check_digits(f'DE00{n:018}')}{n:018}" for n, name in enumerate(PAYERS, 10**17)}
DECEMBER, RENT_RISE = date(2026, 12, 1), date(2027, 5, 1)


@pytest.fixture
def clock():
    return LoopClock("2026-12-01T08:00")


async def test_a_year(alpha, monkeypatch):
    monkeypatch.setattr(renderer, "_FEW_INVOICES", 100)  # a process for each month's PDFs would double the time
    year = EstateYear(alpha, Random(SEED))
    await year.set_up()
    for month in (DECEMBER + n * A_MONTH for n in range(1, 13)):
        for day in (12, 22):
            await year.visit(month.replace(day=day))
            await year.make_changes()
            if year.rng.random() < 0.3:
                await year.collect()
        await year.visit(month + A_MONTH + timedelta(days=year.rng.randint(0, 3)))
        invoices = await year.close(month)
        await year.check(month)
        await year.collect()
        for invoice in invoices:
            await year.pay(invoice)
    for number, pdf in year.pdfs.items():
        assert await alpha.download("invoice print", id=number) == pdf
    if "SEED" not in os.environ:
        assert {*year.happened} >= {
            *(
                "late stop",
                "correct after closing",
                "void after closing",
                "cancel",
                "confirm",
                "return",
                "reject",
                "write-off",
            ),
            *("part", "too much", "no reference", "typed", "taken back", "receipt", "credit-note"),
            *("crash in month close", "crash in bank import", "crash in debit create"),
        }


class EstateYear:
    """The drivers and the caretaker. All that they do goes to the server and to the models."""

    def __init__(self, provider, rng):
        self.provider, self.run, self.rng, self.happened = provider, provider.run, rng, Counter()
        self.books, self.bank = ModelBooks(DECEMBER, PREPAID), ModelBank(Random(rng.random()), DECEMBER)
        self.chargers = {name: WireCharger(provider, f"CP{n}", VERSIONS[n % 3]) for n, name in enumerate(FLATS)}
        self.meters, self.charges, self.unstopped = dict.fromkeys(FLATS, 1000), [], {}
        self.files, self.pdfs, self.references, self.one_offs = [], {}, {}, []
        self.held, self.ignored, self.old_debt_paid = set(), [], False

    @property
    def now(self):
        return self.provider.clock.now()

    @property
    def today(self):
        return self.now.astimezone(ZONE).date()

    async def set_up(self):
        seller = {"legal_name": "Elm eG", "address": "Weg 1, 10115 Berlin", "country": "DE", "vat_id": "DE136695976"}
        await self.run("provider set", **seller, timezone=ZONE.key, vat=str(VAT), iban=ACCOUNT, creditor_id=CREDITOR_ID)
        await self.run("tariff add", name="home", currency="EUR", per_kwh=str(PRICE))
        await self.run("tariff set", name="home", per_kwh=str(LATER_PRICE), **{"from": "2027-07-01"})
        await self.run("site add", name="estate", tariff="home", timezone=ZONE.key)
        await self.run("driver add", name=EMPLOYER, address="Werk 1, 10115 Berlin")
        for n, (name, charger) in enumerate(self.chargers.items()):
            await self.run("charger add", id=charger.name, site="estate", password=PASSWORD)
            await self.run("token add", id=charger.name, driver=name)
            fields = {"iban": IBANS[name], "mandate": f"M{n}", "mandate_date": "2026-11-01"} if name in BY_DEBIT else {}
            await self.run(
                "driver set", name=name, prepaid=name == PREPAID, group=["rent"] * (name in WITH_RENT), **fields
            )
            await (await charger.connect()).drop()
        await self.employ(COMPANY_CAR)
        await self.run("fee add", name="Rent", group="rent", amount="4.99", first_month="2027-01")
        await self.run("fee set", id=1, amount="5.55", from_month=f"{RENT_RISE:%Y-%m}")
        await self.run("fee add", name="Card", driver=BY_DEBIT[1], amount="1.50", vat="0", first_month="2027-01")

        await self.provider.clock.go_to("2027-01-01T12:00")
        await self.charge(OLD_DEBTOR, [self.now - timedelta(days=days) for days in (20, 10)])
        await until(self.provider.billing_caught_up)
        # As a release from before invoices closed it.
        insert = "insert into month_closings (owner_id, month, closed_at) values (1, $1, $2)"
        await self.provider.db.execute(insert, DECEMBER, self.now)
        self.books.close_without_invoices()
        self.charges.clear()
        self.last_visit = self.now

    async def employ(self, driver):
        await self.run("driver set", name=driver, paid_by=EMPLOYER)
        self.books.employers[driver] = EMPLOYER, self.now

    async def visit(self, day):
        """Go to a day. The chargers tell what has happened since the last, and the caretaker sees to the bank."""
        await self.provider.clock.go_to(f"{day}T12:00")
        hours = (self.now - self.last_visit) // timedelta(hours=1)
        for driver in FLATS:
            starts = sorted(self.rng.sample(range(1, hours - 8, 9), self.rng.choice([0, 0, 1, 1, 2])))
            starts = [self.last_visit.replace(microsecond=0) + timedelta(hours=hour) for hour in starts]
            await self.charge(driver, starts[: int(self.books.balance(driver) < 0)] if driver == PREPAID else starts)
        self.last_visit = self.now
        if self.rng.random() < 0.1:  # before all is billed
            await self.provider.restart()
        await until(self.provider.billing_caught_up)
        self.bank.work_until(day)
        await self.import_statements()
        await self.match_the_rest()
        if self.rng.random() < 0.3:
            self.transfer(None, self.rng.choice([850, -120]), "Rent and garden", has_reference=False)
        if self.books.balance(PREPAID) > -15 and self.rng.random() < 0.6:
            receipts = [self.references[each.number] for each in self.invoices_to(PREPAID) if each.amount > 0]
            text = self.rng.choice([*receipts[-1:], "Top-up"])
            self.transfer(PREPAID, 40, text, has_reference=text != "Top-up")

    # Charging

    async def charge(self, driver, starts):
        charger = self.chargers[driver]
        if not starts and driver not in self.unstopped:
            return
        await charger.connect(boot=False)
        if late := self.unstopped.pop(driver, None):
            self.happened["late stop"] += late.end.date() < self.books.first_open
            await self.stop(late)
            asked = "select not awaits_events from sessions where id = $1"  # whether it has more to tell
            await until(lambda: self.provider.db.fetchval(asked, late.id), seconds=90)
        for start in starts:
            charge = Charge(driver, start, start + timedelta(hours=7), self.rng.randint(2000, 45_000))
            assert await charger.start(charger.name, self.meters[driver], start.isoformat()) == "Accepted"
            charge.id = await self.provider.db.fetchval("select max(id) from sessions")
            if start == starts[-1] and self.charges and self.rng.random() < 0.15:
                self.unstopped[driver] = charge
            else:
                await self.stop(charge)
        await charger.drop()
        assert charger.complaints == []

    async def stop(self, charge):
        self.meters[charge.driver] += charge.wh
        await self.chargers[charge.driver].stop(self.meters[charge.driver], charge.end.isoformat())
        self.books.bill(charge)
        self.charges.append(charge)

    async def make_changes(self):
        rng = self.rng
        for charge in rng.sample(self.charges[-40:], min(len(self.charges), rng.randint(0, 3))):
            verb = rng.choice(["correct", "correct", "void"]) if charge.bill else "correct"
            self.happened[f"{verb} after closing"] += charge.end.date() < self.books.first_open
            if verb == "void":
                await self.run("session void", id=charge.id)
                self.books.credit(charge)
                continue
            charge.wh = rng.choice([charge.wh, rng.randint(1000, 45_000)])
            charge.driver = rng.choice([charge.driver, rng.choice(FLATS)])
            await self.run("session correct", id=charge.id, kwh=str(Decimal(charge.wh) / 1000), driver=charge.driver)
            self.books.bill(charge)
        if rng.random() < 0.3:
            driver, net = rng.choice(FLATS), Decimal(rng.choice(["-25.00", "-4.99", "12.35"]))
            await self.run("fee add", name=f"Item of {self.today}", driver=driver, amount=str(net), once=True)
            self.one_offs.append((driver, net, VAT))
        if self.today == date(2027, 6, 12):
            await self.employ(NEW_COMPANY_CAR)
        if self.today == date(2027, 8, 12):
            self.transfer(OLD_DEBTOR, self.books.old_debt[OLD_DEBTOR], "Last year", has_reference=False)
        if rng.random() < 0.3:
            await self.write_off(UNRELIABLE)

    # Invoices and payments

    def invoices_to(self, payer):
        return [each for each in self.books.invoices if each.payer == payer]

    async def close(self, month):
        loose = await self.run("month check", month=f"{month:%Y-%m}")
        unstopped = {each.id for each in self.unstopped.values()}
        assert [each["detail"] for each in loose if each["session"] not in unstopped] == []
        given = {"month": f"{month:%Y-%m}", "anyway": bool(loose)}
        await self.maybe_crash(["invoice_bills", "documents_to_make", "month_closings"], "month close", **given)
        await self.run("month close", **given)
        if self.rng.random() < 0.25:  # before the PDFs are made
            await self.provider.restart()
            with pytest.raises(Refused, match="closed"):
                await self.run("month close", **given)
        fees = [(name, Decimal("4.99" if month < RENT_RISE else "5.55"), VAT) for name in WITH_RENT]
        invoices = self.books.close(PAYERS, [*fees, (BY_DEBIT[1], Decimal("1.50"), 0), *self.one_offs])
        self.one_offs.clear()
        self.happened.update(each.kind for each in invoices)
        return invoices

    def transfer(self, payer, amount, text, days=0, has_reference=True, **fields):
        told = {
            "name": payer or "A Stranger",
            "iban": IBANS.get(payer, OTHER_IBAN),
            "day": self.today + timedelta(days=days),
        }
        self.bank.order(movement := Movement(transfer(amount, text, **told, **fields), payer, has_reference))
        return movement

    async def pay(self, invoice):
        """The payer reads the invoice, and does what people do."""
        rng, payer, amount, reference = self.rng, invoice.payer, invoice.amount, self.references[invoice.number]
        if invoice.kind != "invoice" or amount < 1 or payer in BY_DEBIT:
            return
        habits = ["whole", "structured", "halves", "typed", "taken back"]
        if payer != OLD_DEBTOR:  # so that it is known how much of the old debt is left
            habits += ["part", "too much", "no reference", *["never"] * (5 if payer == UNRELIABLE else 0)]
        self.happened[habit := rng.choice(habits)] += 1
        text = rng.choice([reference, f"Strom {invoice.number.lower()}", f"{reference[:4]} {reference[4:]} danke"])
        if payer == EMPLOYER and habit == "whole":  # a template in its bank still has the first reference
            text = self.references[self.invoices_to(payer)[0].number]
        days, half = rng.choice([0, 0, 1, 12, 27, 40]), cents(amount / 2)
        if habit == "structured":
            self.transfer(payer, amount, "", days, structured=reference)
        elif habit == "no reference":
            self.transfer(payer, amount, "Strom", days, has_reference=False)
        elif habit == "typed":  # the caretaker has seen it in online banking
            self.transfer(payer, amount, text).is_booked = True
            await self.run("driver pay", name=payer, amount=str(amount), invoice=invoice.number, anyway=True)
            self.books.pay(payer, amount, self.today)
        elif habit == "taken back":
            entry = self.transfer(payer, amount, text, days).entry
            self.bank.order(Movement(reversed_(entry, day=entry.day + timedelta(days=rng.choice([0, 3, 15]))), payer))
        else:
            parts = {"whole": [amount], "halves": [half, amount - half], "part": [half], "too much": [amount + 10]}
            for part in parts.get(habit, []):
                self.transfer(payer, part, text, days)

    async def write_off(self, payer):
        if self.bank.expects(payer):
            return
        owed = max(self.books.owes(payer), 0)
        unpaid = await self.run("invoice to-drivers", driver=payer, unpaid=True)
        for invoice in unpaid:
            await self.run("invoice write-off", id=invoice["number"], reason="no answer")
            self.happened["write-off"] += 1
        self.books.pay(payer, owed, self.today)
        for invoice in unpaid[:1]:
            if invoice["owed"] == invoice["amount"] and self.rng.random() < 0.5:
                self.transfer(payer, invoice["amount"], invoice["payment_reference"], 5).recovers = True

    async def collect(self):
        for payer in sorted(self.held):
            if self.rng.random() < 0.7:
                await self.run("driver allow-debits", name=payer)
                self.held.remove(payer)
        due = {
            name: min(self.books.owes(name), self.books.balance(name)) - self.bank.on_its_way(name) for name in BY_DEBIT
        }
        if not any(amount > 0 for name, amount in due.items() if name not in self.held):
            return
        await self.maybe_crash(["debits"], "debit create")
        if self.rng.random() < 0.25:
            await self.run("debit cancel", id=(await self.run("debit create"))["id"])
            self.happened["cancel"] += 1
        both = await asyncio.gather(self.run("debit create"), self.run("debit create"), return_exceptions=True)
        file, refusal = sorted(both, key=lambda each: isinstance(each, Refused))
        assert f"csms debit get {file['id']}" in str(refusal)
        xml = await self.provider.download("debit get", id=file["id"])
        debits = self.bank.upload(xml, {number: name for name, number in IBANS.items()}, file["id"])
        for name in PAYERS:
            taken, wanted = sum(each["amount"] for each in debits if each["payer"] == name), max(due.get(name, 0), 0)
            assert taken <= wanted if name in self.held else taken == wanted, name

    # The bank's statement

    async def import_statements(self):
        letters, self.bank.rejected = self.bank.rejected, []
        self.happened.update(reject=len(letters), **{"return": len(self.bank.came_back)})
        self.held |= {each["payer"] for each in (*letters, *self.bank.came_back)}
        self.bank.came_back.clear()
        for debit in [each for each in letters if self.rng.random() < 0.3]:
            await self.type_reject(debit)
            letters.remove(debit)
        for file in await self.run("debit list") if self.rng.random() < 0.15 else ():
            days = {each["collect_on"] for each in (await self.run("debit show", id=file["id"]))["debits"]}
            if file["state"] == "pending" and max(days) < str(self.today):  # without waiting for the statement
                await self.run("debit confirm", id=file["id"])
                self.happened["confirm"] += 1
        files = self.bank.new_files()
        for content in files:
            await self.maybe_crash(
                ["bank_entry_details", "payments", "bank_matches"], "bank import", 0.05, file=upload(content)
            )
            assert "notes" not in await self.run("bank import", file=upload(content))
        for entry in await self.run("bank list"):
            if entry["reason"] == "the bank left some debits out of this batch":
                numbers = [each["number"] for each in letters if str(each["day"]) == entry["day"]]
                await self.run("bank match", id=entry["id"], rejected=numbers)
        for debit in letters:  # no statement shows it
            debits = (await self.run("debit show", id=debit["file"]))["debits"]
            if (debit["number"], "returned") not in picked(debits, "number", "state"):
                await self.type_reject(debit)
        for movement in self.bank.movements:
            if movement.has_reference:
                self.book(movement)
        self.files += files
        if self.files:
            again = await self.run("bank import", file=upload(self.rng.choice(self.files[-12:])))
            assert (again["booked"], again["unmatched"]) == (0, 0)

    async def type_reject(self, debit):
        await self.run("debit return", id=debit["file"], number=debit["number"], reason_code="AM04")
        self.books.pay(debit["payer"], debit["amount"], debit["day"])
        self.books.pay(debit["payer"], -debit["amount"], self.today)

    def book(self, movement):
        if not movement.is_booked:
            movement.is_booked = True
            self.books.pay(movement.payer, movement.paid, movement.entry.day)
            if movement.recovers:
                self.books.pay(movement.payer, -movement.paid, self.today)

    async def match_the_rest(self):
        """Just what has no reference waits. The caretaker sees to some of it."""
        waiting = [each for each in self.bank.movements if not each.is_booked and each not in self.ignored]
        waiting.sort(key=lambda each: (each.entry.day, each.entry.amount, each.entry.name))
        listed = sorted(
            await self.run("bank list"), key=lambda row: (row["day"], Decimal(row["amount"]), row["name"] or "")
        )
        assert picked(listed, "day", "amount", "name", "reason") == [
            (str(each.entry.day), f"{each.entry.amount:.2f}", each.entry.name, "it names no invoice")
            for each in waiting
        ]
        for row, movement in zip(listed, waiting, strict=True):
            if self.rng.random() < 0.4:
                continue
            if movement.payer:
                if self.rng.random() < 0.3:  # a slip
                    await self.run("bank match", id=row["id"], driver=[self.rng.choice(PAYERS)])
                    await self.run("bank undo", id=row["id"])
                await self.run("bank match", id=row["id"], driver=[movement.payer])
                self.book(movement)
                self.old_debt_paid |= movement.payer == OLD_DEBTOR
            else:
                await self.run("bank ignore", entry=[row["id"]])
                self.ignored.append(movement)

    async def maybe_crash(self, tables, command, chance=0.3, **fields):
        """Let a command get as far as writing to one of these tables. Then cut it off, and restart the server."""
        if self.rng.random() >= chance:
            return
        db = await asyncpg.connect(self.provider.database_url)
        await db.execute(f"begin; lock table {(table := self.rng.choice(tables))} in share mode")
        attempt = asyncio.create_task(self.run(command, **fields))
        cut_off = """select pg_terminate_backend(pid) from pg_locks where not granted and relation = $1::text::regclass
                     and pid in (select pid from pg_locks where locktype = 'advisory' and granted)"""

        async def has_ended():
            return attempt.done() or await db.fetch(cut_off, table)

        self.happened[f"crash in {command}"] += await until(has_ended) is not True
        await db.close()
        with contextlib.suppress(Refused):
            await attempt
        await self.provider.restart()

    # What must hold

    async def check(self, month):
        books, named = self.books, f"{month:%Y-%m}"
        issued = (await self.run("invoice to-drivers", limit=500))[::-1]
        assert picked(issued, "number", "driver", "month", "kind", "amount") == [
            (each.number, each.payer, f"{each.month:%Y-%m}", each.kind, f"{each.amount:.2f}") for each in books.invoices
        ]
        self.references = dict(picked(issued, "number", "payment_reference"))
        assert len({*self.references.values()}) == len(issued)

        owed = defaultdict(Decimal)
        for row, invoice in zip(issued, books.invoices, strict=True):
            assert 0 <= Decimal(row["owed"]) <= max(invoice.amount, 0)
            assert self.bank.collected[invoice.number] <= max(invoice.amount, 0)
            owed[invoice.payer] += Decimal(row["owed"])
        if not self.old_debt_paid:  # which is on no invoice. Credit notes settle it first
            credited = sum(min(each.amount, 0) for each in self.invoices_to(OLD_DEBTOR))
            owed[OLD_DEBTOR] += max(books.old_debt[OLD_DEBTOR] + credited, 0)
        assert {name: owed[name] for name in PAYERS} == {name: max(books.owes(name), 0) for name in PAYERS}
        for name in PAYERS:
            balances = (await self.run("driver show", name=name))["balances"]
            assert sum(Decimal(each["owes"]) for each in balances) == books.balance(name), name

        at_end = {name: books.owes(name, month) for name in PAYERS}
        lines = {line["driver"]: Decimal(line["owes"]) for line in await self.run("statement", month=named)}
        assert dict.fromkeys(PAYERS, 0) | lines == at_end
        ledger = await self.ledger(month=named)
        assert ledger["driver-receivable"] == sum(at_end.values())
        assert -ledger["vat-charged"] == books.old_vat + sum(each.vat for each in books.invoices)
        ledger = await self.ledger()
        left_out = [*await self.run("bank list"), *await self.run("bank list", state="ignored")]
        assert ledger["bank"] == self.bank.balance - OPENING - sum(Decimal(each["amount"]) for each in left_out)
        assert ledger["bank-fees"] == sum(each.entry.fee for each in self.bank.movements)

        for number in self.rng.sample(sorted(self.pdfs), min(len(self.pdfs), 5)):
            assert await self.provider.download("invoice print", id=number) == self.pdfs[number]
        await until(lambda: self.provider.db.fetchval("select count(*) from invoice_documents"), len(issued))
        for invoice in books.invoices[len(self.pdfs) :]:
            self.pdfs[invoice.number] = pdf = await self.provider.download("invoice print", id=invoice.number)
            sign = -1 if invoice.kind == "credit-note" else 1
            amounts = xml_values(attached_xml(pdf), "GrandTotalAmount", "TaxTotalAmount")
            assert [sign * Decimal(each) for each in amounts] == [invoice.amount, invoice.vat]

    async def ledger(self, **month):
        rows = await self.run("ledger balances", **month)
        return defaultdict(int, {row["account"]: Decimal(row["balance"]) for row in rows})
