"""Whether a peer's invoice is right, bill by bill."""

from collections import Counter
from collections.abc import Collection, Mapping
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

from csms.authorization.authorizations import CLOCK_ALLOWANCE
from csms.authorization.tokens.spelling import token_key
from csms.billing.peer_bills.price_check import doubt_about_price, doubt_about_times
from csms.billing.peer_bills.resale import Resale
from ispcp import Bill, PaymentRequest, Verdict

_HELD = "held for review: "


class Given(NamedTuple):
    """An authorization that we gave to the peer."""

    id: int
    userid: str
    driver_id: int | None
    expires_at: datetime
    covers: str | None  # the bill in our books that has used it, unless that is credited
    created_at: datetime
    quoted_tariff: dict[str, Any] | None


class Booked(NamedTuple):
    """A bill of the peer's that is in our books."""

    id: int
    on_another_invoice: bool
    credited: bool


class Holder(NamedTuple):
    """Whose token a bill names, at its start."""

    driver_id: int | None
    may_roam: bool


class OurRecords(NamedTuple):
    given: Mapping[str, Given]  # by authid
    booked: Mapping[str, Booked]  # by billid, as are the next two
    holders: Mapping[str, Holder]
    reviewed: Collection[str]  # a person has accepted them
    offline_left: Decimal
    now: datetime
    resale: Resale


def objections(invoice: PaymentRequest, bills: Mapping[str, Bill], records: OurRecords) -> dict[str, str]:
    """By billid. `bills` also has those that its credits name."""
    times_named = Counter(invoice.billids)
    found = {}
    for billid, times in times_named.items():
        if billid not in bills:
            found[billid] = "bill-req does not return it"
        elif times > 1:
            found[billid] = "it is named twice"
        elif billid in records.booked and records.booked[billid].on_another_invoice:
            found[billid] = "it is on another invoice"
        elif bills[billid].currency != invoice.currency:
            found[billid] = f"it is in {bills[billid].currency}"
    total = sum(bills[billid].amount for billid in times_named if billid not in found)
    new = [bills[billid] for billid in times_named if billid not in found and billid not in records.booked]
    if total > invoice.amount if found else total != invoice.amount:
        return found | {bill.billid: f"the bills add up to {total}, not {invoice.amount}" for bill in new}

    credited: set[str] = set()
    for bill in new:
        if bill.credits and (cause := _against_credit(bill, bills.get(bill.credits), records, credited)):
            found[bill.billid] = cause
        elif bill.credits:
            credited.add(bill.credits)
    charges = [bill for bill in new if not bill.credits and bill.billid not in credited]
    uses = Counter(bill.authid for bill in charges)
    uses.update(authid for authid, leave in records.given.items() if leave.covers and leave.covers not in credited)
    offline_left = records.offline_left
    for bill in charges:
        if cause := _against_charge(bill, records, uses[bill.authid], offline_left):
            found[bill.billid] = cause
        elif not bill.authid:
            offline_left -= bill.amount
    return found


def _against_credit(credit: Bill, bill: Bill | None, records: OurRecords, credited: Collection[str]) -> str | None:
    if bill is None or bill.credits or bill.amount < 0:
        return "it credits no bill that bill-req returns"
    if bill.billid in credited or (bill.billid in records.booked and records.booked[bill.billid].credited):
        return "its bill is credited already"
    if (credit.currency, -credit.amount, -credit.amount_excl_vat) != (bill.currency, bill.amount, bill.amount_excl_vat):
        return "it is not the opposite of the bill that it credits"
    return None


def _against_charge(bill: Bill, records: OurRecords, uses: int, offline_left: Decimal) -> str | None:
    holder, leave = records.holders.get(bill.billid), records.given.get(bill.authid or "")
    if not 0 <= bill.amount_excl_vat <= bill.amount or bill.energy_wh < 0:
        return "its amount, its VAT or its energy is negative, and it credits no bill"
    if records.resale.lacks_vat_for(bill):
        return f"{_HELD}it has no VAT, and we have not said which VAT to bill our driver"
    if holder and bill.billid in records.reviewed:
        return None
    if bill.offline and not bill.authid:
        if holder is None:
            return "it has no authid, and its user is unknown"
        if not holder.may_roam:
            return f"{_HELD}it has no authid, and its token would have been refused"
        if bill.amount > offline_left:
            return f"{_HELD}bills without an authid are over their cap"
    elif leave is None or token_key(leave.userid) != token_key(bill.userid):
        return "its authid was never given for that user"
    elif uses > 1:
        return "its authid covers another bill"
    elif bill.start > leave.expires_at + CLOCK_ALLOWANCE:
        return "it starts after its authid expired"
    authorized_at, quoted = (leave.created_at, leave.quoted_tariff) if leave else (None, None)
    doubt = doubt_about_times(bill, authorized_at, records.now) or doubt_about_price(bill, quoted)
    return doubt and _HELD + doubt


def verdict_on(found: Mapping[str, str]) -> Verdict:
    for billid, cause in found.items():
        return Verdict(status="disputed", reason=f"bill {billid}: {cause}", billids=[*found])
    return Verdict(status="accepted")
