"""What each payer should be invoiced and should owe, from the energy, the prices and the rules in the docs."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date, datetime
from decimal import ROUND_HALF_UP, Decimal
from zoneinfo import ZoneInfo

from dateutil.relativedelta import relativedelta

ZONE, VAT, A_MONTH = ZoneInfo("Europe/Berlin"), Decimal(19), relativedelta(months=1)
PRICE, LATER_PRICE, PRICE_RISE = Decimal("0.3137"), Decimal("0.3491"), datetime(2027, 7, 1, tzinfo=ZONE)


def cents(amount):
    return Decimal(amount).quantize(Decimal("0.01"), ROUND_HALF_UP)


@dataclass
class Charge:
    driver: str
    start: datetime
    end: datetime
    wh: int
    bill: tuple | None = None  # its payer, net and gross
    id: int | None = None


@dataclass
class Invoice:
    number: str
    payer: str
    month: date
    kind: str
    amount: Decimal
    vat: Decimal


class ModelBooks:
    def __init__(self, first_open, prepaid):
        self.first_open, self._prepaid = first_open, prepaid
        self.employers = {}  # by driver: the employer, and since when
        self.invoices, self.old_debt, self.old_vat = [], defaultdict(Decimal), 0
        self._bills, self._payments = defaultdict(list), []

    def payer_of(self, driver, at):
        employer, since = self.employers.get(driver, (driver, at))
        return employer if at >= since else driver

    def _month(self, day):
        return max(day.replace(day=1), self.first_open)

    def bill(self, charge):
        self.credit(charge)
        exact = charge.wh * (PRICE if charge.start < PRICE_RISE else LATER_PRICE) / 1000
        charge.bill = self.payer_of(charge.driver, charge.start), cents(exact), cents(exact * (100 + VAT) / 100)
        self._enter(charge, 1)

    def credit(self, charge):
        if charge.bill:
            self._enter(charge, -1)
        charge.bill = None

    def _enter(self, charge, sign):
        payer, net, gross = charge.bill
        self._bills[self._month(charge.end.astimezone(ZONE).date()), payer].append((sign * net, sign * gross))

    def pay(self, payer, amount, day):
        """Also a return, which is negative, and a write-off."""
        self._payments.append((payer, amount, self._month(day)))

    def owes(self, payer, at_end_of=date.max):
        """For the closed months. A negative amount is credit."""
        invoiced = sum(each.amount for each in self.invoices if each.payer == payer and each.month <= at_end_of)
        paid = sum(amount for who, amount, month in self._payments if who == payer and month <= at_end_of)
        return self.old_debt[payer] + invoiced - paid

    def balance(self, payer):
        """With the open months' bills."""
        unclosed = [bills for (_, who), bills in self._bills.items() if who == payer]
        return self.owes(payer) + sum(gross for bills in unclosed for _, gross in bills)

    def close_without_invoices(self):
        for (_, payer), bills in self._bills.items():
            self.old_debt[payer] += sum(gross for _, gross in bills)
            self.old_vat += sum(gross - net for net, gross in bills)
        self._bills.clear()
        self.first_open += A_MONTH

    def close(self, payers, fees):
        """Close the first open month, and return its invoices. A fee is a driver, a net amount and a VAT rate."""
        month, before = self.first_open, len(self.invoices)
        self.first_open += A_MONTH
        last_moment = datetime.combine(self.first_open, datetime.min.time(), ZONE) - relativedelta(seconds=1)
        for payer in sorted(payers):
            bills, nets = self._bills.pop((month, payer), []), defaultdict(Decimal)
            nets[VAT] += sum(net for net, _ in bills)
            items = [(net, rate) for driver, net, rate in fees if self.payer_of(driver, last_moment) == payer]
            for net, rate in items:
                nets[rate] += net
            if items or nets[VAT] or sum(gross for _, gross in bills):
                vat = sum(cents(net * rate / 100) for rate, net in nets.items())
                amount = sum(nets.values()) + vat
                is_covered = payer == self._prepaid and amount <= -self.owes(payer)
                kind = "credit-note" if amount < 0 else "receipt" if is_covered else "invoice"
                self.invoices.append(Invoice(f"ALPHA-{len(self.invoices) + 1:06}", payer, month, kind, amount, vat))
        return self.invoices[before:]
