"""A bank: it carries out direct debit files, keeps the account, and writes statements. It knows nothing of fairamp."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal

from defusedxml.ElementTree import fromstring

from tests.support.debits import valid_file
from tests.support.sample_data.bank_files import ACCOUNT, Entry, batch, camt, collected, mt940, returned, zipped

OPENING = Decimal("1234.56")


@dataclass(eq=False)
class Movement:
    """A transaction, with the truth about it."""

    entry: Entry
    payer: str | None  # None: it is not for charging
    has_reference: bool = True
    is_booked: bool = False
    recovers: bool = False  # it pays what was written off

    @property
    def paid(self):
        return self.entry.amount + self.entry.fee


class ModelBank:
    def __init__(self, rng, first_day):
        self._rng = rng
        self._books_batches, self._numbers_entries = rng.random() < 0.75, rng.random() < 0.75
        self._version, self._is_dutch = rng.choice([2, 4, 8]), rng.random() < 0.5
        self._today, self._fetched_to = first_day, first_day
        self._transfers, self._returns, self._batches = defaultdict(list), defaultdict(list), defaultdict(list)
        self._journal, self._ids = [], set()
        self.movements, self.rejected, self.came_back = [], [], []
        self.collected = Counter()  # by the invoice's number, less returns

    @property
    def balance(self):
        return self._balance_before(self._today)

    def on_its_way(self, payer):
        debits = [debit for batches in self._batches.values() for each in batches for debit in each]
        return sum(debit["amount"] for debit in debits if debit["payer"] == payer)

    def expects(self, payer):
        return any(each.payer == payer for day in self._transfers.values() for each in day)

    def order(self, movement):
        assert movement.entry.day >= self._today
        self._transfers[movement.entry.day].append(movement)

    def upload(self, xml, payers_by_iban, file_id):
        """Take a pain.008 file, and return its debits."""
        valid_file(xml)
        root, debits = fromstring(xml), []

        def text(element, path):
            return element.findtext("/".join(f"{{*}}{name}" for name in path.split("/")))

        for block in root.iterfind(".//{*}PmtInf"):
            day = date.fromisoformat(text(block, "ReqdColltnDt"))
            assert (day > self._today, day.weekday() < 5, text(block, "CdtrAcct/Id/IBAN")) == (True, True, ACCOUNT)
            its_own = [
                {
                    "amount": Decimal(text(each, "InstdAmt")),
                    "end_to_end_id": text(each, "PmtId/EndToEndId"),
                    "payment_information_id": text(block, "PmtInfId"),
                    "iban": (iban := text(each, "DbtrAcct/Id/IBAN")),
                    "text": (remittance := text(each, "RmtInf/Ustrd")),
                    "number": remittance.split()[0],
                    "payer": payers_by_iban[iban],
                    "day": day,
                    "file": file_id,
                }
                for each in block.iterfind("{*}DrctDbtTxInf")
            ]
            assert Decimal(text(block, "CtrlSum")) == sum(each["amount"] for each in its_own)
            self._batches[day].append(its_own)
            debits += its_own
        for debit in debits:
            assert debit["end_to_end_id"] not in self._ids
            self._ids.add(debit["end_to_end_id"])
        return debits

    def work_until(self, today):
        """Book all the days before this one."""
        while (day := self._today) < today:
            for debits in self._batches.pop(day, []):
                self._collect(debits, day)
            for debit in self._returns.pop(day, []):
                reason, fee = self._rng.choice(["AM04", "MS03", "MD06"]), self._rng.choice([0, 3, "5.11"])
                self._book([Movement(returned(debit, reason, fee, **_told(debit, day)), debit["payer"])])
                self.collected[debit["number"]] -= debit["amount"]
                self.came_back.append(debit)
            transfers = self._transfers.pop(day, [])
            credits = [each for each in transfers if each.entry.amount > 0]
            together = credits if len(credits) > 1 and self._rng.random() < 0.3 else []
            self._book(together, as_batch={"day": day})
            self._book([each for each in transfers if each not in together])
            self._today += timedelta(days=1)

    def _collect(self, debits, day):
        movements = []
        for debit in debits:
            if (fate := self._rng.random()) < 0.06:  # the bank leaves it out, and writes a letter
                self.rejected.append(debit)
                continue
            if fate < 0.25:
                self._returns[day + timedelta(days=self._rng.choice([0, 2, 5, 20, 45]))].append(debit)
            self.collected[debit["number"]] += debit["amount"]
            movements.append(Movement(collected(debit, **_told(debit, day)), debit["payer"]))
        self._book(movements, self._books_batches and {"day": day, "batch": debits[0]["payment_information_id"]})

    def _book(self, movements, as_batch=None):
        entries = [each.entry for each in movements]
        for entry in [batch(entries, **as_batch)] if entries and as_batch else entries:
            self._journal.append(entry if self._numbers_entries else replace(entry, reference=""))
        self.movements += movements

    def _balance_before(self, day):
        return OPENING + sum(entry.amount for entry in self._journal if entry.day < day)

    def new_files(self):
        """Files in any order and format that show at least all that is new, and often much of it twice."""
        rng, since = self._rng, self._fetched_to
        middle = since + timedelta(days=rng.randint(0, (self._today - since).days))
        spans = rng.choice([[(since, self._today)], [(since, middle), (middle, self._today)]])
        spans += [(middle, self._today)] * rng.randint(0, 1)
        files = [self._statement(first - timedelta(days=rng.choice([0, 0, 3, 20])), end) for first, end in spans]
        for entry in self._journal:  # only a notification tells of the transfers in a sum
            if entry.day >= since and ((entry.parts and not entry.batch) or rng.random() < 0.3):
                files.append(camt([entry], 54, self._version))
        rng.shuffle(files := [*filter(None, files)])
        self._fetched_to = self._today
        return [zipped(**{f"{n:02}": each for n, each in enumerate(files)})] if files and rng.random() < 0.3 else files

    def _statement(self, first, end):
        entries, opening = [entry for entry in self._journal if first <= entry.day < end], self._balance_before(first)
        if entries and self._rng.random() < 0.4:
            return mt940(entries, opening=opening, dutch=self._is_dutch)
        return entries and camt(entries, 53, self._version, opening=opening, details=self._rng.random() < 0.6)


def _told(debit, day):
    return {"day": day, "name": debit["payer"], "iban": debit["iban"], "text": debit["text"]}
