"""A voucher is the ledger's entries for one document, and becomes one line for each account and VAT rate. No I/O."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import Literal, NamedTuple

from csms.accounts.ledger import LedgerAccount, Payer
from csms.billing.invoices.vat import VatTotal, vat_on

NO_RATE, REVERSE_CHARGE = "none", "reverse-charge"
SALES = frozenset({LedgerAccount.REVENUE, LedgerAccount.FEE_REVENUE, LedgerAccount.ROAMING_REVENUE})
PURCHASES = frozenset({LedgerAccount.ROAMING_COST, LedgerAccount.SITE_COST, LedgerAccount.FEE_COST})
VAT_ACCOUNTS = frozenset({LedgerAccount.VAT_CHARGED, LedgerAccount.VAT_PAID})

VoucherKind = Literal["invoice", "bills", "payment", "write-off", "settlement", "entry"]


def rate_name(percent: Decimal | None, *, reverse_charge: bool = False) -> str:
    """Return a VAT rate as the account numbers name it."""
    return REVERSE_CHARGE if reverse_charge else NO_RATE if percent is None else f"{percent.normalize():f}"


def percent_of(rate: str) -> Decimal:
    """Return the percentage of a rate, which is 0 where there is none."""
    return Decimal(rate) if rate[:1].isdigit() else Decimal(0)


def vat_account_for(account: LedgerAccount) -> LedgerAccount:
    """Return where the VAT on a sale or a purchase goes."""
    return LedgerAccount.VAT_CHARGED if account in SALES else LedgerAccount.VAT_PAID


class Supply(NamedTuple):
    """What was sold or bought at one rate."""

    account: LedgerAccount  # one of SALES or PURCHASES
    against: LedgerAccount  # which takes the gross amount
    rate: str


class VoucherLine(NamedTuple):
    """A sale or a purchase with its VAT, or else a plain transfer."""

    debit: LedgerAccount
    credit: LedgerAccount
    net: Decimal
    vat: Decimal
    rate: str  # may be empty on a transfer
    taxed: LedgerAccount | None = None  # the side that takes the net amount, if it is no transfer


@dataclass
class Voucher:
    """One document's part in a month."""

    kind: VoucherKind
    number: str
    day: date
    currency: str
    payer: Payer
    name: str
    totals: list[VatTotal] = field(default_factory=list)  # of an invoice of ours
    has_own_vat: bool = False  # the month has the entries that bring the VAT to those totals
    balances: dict[LedgerAccount, Decimal] = field(default_factory=lambda: defaultdict(Decimal))
    supplies: dict[Supply, tuple[Decimal, Decimal]] = field(default_factory=dict)  # net, and VAT

    def enter(self, debit: LedgerAccount, credit: LedgerAccount, amount: Decimal) -> None:
        """Add an entry of the ledger."""
        self.balances[debit] += amount
        self.balances[credit] -= amount

    def explain(self, supply: Supply, net: Decimal, vat: Decimal | None = None) -> None:
        """Say at which rate a part of its entries was sold or bought. By default, the VAT is that rate's."""
        vat = vat_on(net, percent_of(supply.rate), self.currency) if vat is None else vat
        net_so_far, vat_so_far = self.supplies.get(supply, (0, 0))
        self.supplies[supply] = net_so_far + net, vat_so_far + vat

    def bring_vat_to(self, rate: str, accounts: Iterable[LedgerAccount], net: Decimal, vat: Decimal) -> None:
        """Share a document's VAT at one rate among its accounts. The largest takes the odd cents."""
        nets = {key: sums[0] for key, sums in self.supplies.items() if key.rate == rate and key.account in accounts}
        if not nets or sum(nets.values()) != net:  # a part of it is in another month
            return
        vats = {key: vat_on(each, percent_of(rate), self.currency) for key, each in nets.items()}
        vats[max(sorted(nets), key=lambda key: abs(nets[key]))] += vat - sum(vats.values())
        self.supplies |= {key: (nets[key], vats[key]) for key in nets}

    def lines(self) -> Iterator[VoucherLine]:
        """Give its lines. What no sale or purchase explains is a transfer, so they always add up to its entries."""
        rated = [total for total in self.totals if total.vat_percent]
        for total in rated if self.has_own_vat else ():
            self.bring_vat_to(rate_name(total.vat_percent), SALES, total.net, total.vat)
        rest = defaultdict(Decimal, self.balances)
        for (account, against, rate), (net, vat) in sorted(self.supplies.items()):
            if net or vat:
                sign, sides = (1, (against, account)) if account in SALES else (-1, (account, against))
                rest[against] -= sign * (net + vat)
                rest[account] += sign * net
                rest[vat_account_for(account)] += sign * vat
                yield VoucherLine(*sides, net, vat, rate, account)
        only_rate = rate_name(rated[0].vat_percent) if len(rated) == 1 else ""
        while any(rest.values()):
            debit, credit = max(sorted(rest), key=rest.__getitem__), min(sorted(rest), key=rest.__getitem__)
            amount = min(rest[debit], -rest[credit])
            rest[debit] -= amount
            rest[credit] += amount
            yield VoucherLine(debit, credit, amount, Decimal(0), only_rate if VAT_ACCOUNTS & {debit, credit} else "")
