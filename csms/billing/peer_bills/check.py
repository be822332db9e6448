"""Checking a peer's bills against our records, before we book them. No I/O.

A bill is rejected for a fault that only the peer can mend, or held for review where a person may accept it.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from types import MappingProxyType
from typing import Any, NamedTuple

from csms.authorization.tokens.spelling import token_key
from csms.billing.model import Bill, BillsById, ResaleTerms
from csms.billing.peer_bills.price_check import CLOCK_ALLOWANCE, check_price, check_times
from csms.common.messages import Message


class GivenAuthorization(NamedTuple):
    """An authorization that we gave to the peer."""

    id: int
    userid: str
    driver_id: int | None
    expires_at: datetime
    covers: str | None  # the booked bill that has used it, unless that is credited
    created_at: datetime
    quoted_tariff: dict[str, Any] | None
    covers_reservation: str | None = None  # as `covers`, for a bill for a reservation alone


class BookedBill(NamedTuple):
    """A bill of the peer's that we have booked already."""

    id: int
    bill: Bill
    invoice_id: int | None
    credited: bool


class TokenHolder(NamedTuple):
    """Who held the token that a bill names, at the bill's start."""

    driver_id: int | None
    may_roam: bool


class OurRecords(NamedTuple):
    """What we know that bears on some bills of one peer."""

    given: Mapping[str, GivenAuthorization]  # by authid
    booked: Mapping[str, BookedBill]  # by billid, as are the next two
    holders: Mapping[str, TokenHolder]
    reviewed: Collection[str]  # a person has accepted them
    offline_left: Mapping[str, Decimal]  # by currency: what it may still bill without an authid
    now: datetime
    resale: ResaleTerms
    owners_resale: Mapping[int, ResaleTerms] = MappingProxyType({})  # by the id of a driver of another owner
    doubts: Mapping[str, Message] = MappingProxyType({})  # by billid: why its protocol wants it held

    def driver_for(self, bill: Bill) -> int | None:
        """Return the driver to whom a bill is passed on, if we know one."""
        found = self.authorization_for(bill) or self.holders.get(bill.billid)
        return found.driver_id if found else None

    def resale_for(self, bill: Bill) -> ResaleTerms:
        """Return the terms on which a bill is passed on."""
        return self.owners_resale.get(self.driver_for(bill) or 0, self.resale)

    def authorization_for(self, bill: Bill) -> GivenAuthorization | None:
        """Return the authorization that a bill names, if we gave it for that token."""
        given = self.given.get(bill.authid or "")
        return given if given and token_key(given.userid) == token_key(bill.userid) else None


def check_bills(new: Sequence[Bill], known: BillsById, records: OurRecords) -> dict[str, Message]:
    """Return our objections to new bills, by `billid`. `known` has the bills that their credits name."""
    objections = {}
    credited: set[str] = set()
    for bill in new:
        if bill.credits and (reason := _check_credit(bill, known.get(bill.credits), records, credited)):
            objections[bill.billid] = reason
        elif bill.credits:
            credited.add(bill.credits)
    charges = [bill for bill in new if not bill.credits and bill.billid not in credited]
    uses = Counter((bill.authid, bill.reservation) for bill in charges)
    for authid, given in records.given.items():
        covered = {False: given.covers, True: given.covers_reservation}
        uses.update((authid, kind) for kind, billid in covered.items() if billid and billid not in credited)
    offline_left = dict(records.offline_left)
    for bill in charges:
        if reason := _check_charge(bill, records, uses[bill.authid, bill.reservation], offline_left):
            objections[bill.billid] = reason
        elif not bill.authid and not bill.whitelisted:
            offline_left[bill.currency] -= bill.amount
    return objections


def _check_credit(credit: Bill, bill: Bill | None, records: OurRecords, credited: Collection[str]) -> Message | None:
    if bill is None or bill.credits or bill.amount < 0:
        return Message("credit-without-bill")
    if bill.billid in credited or (bill.billid in records.booked and records.booked[bill.billid].credited):
        return Message("bill-credited-already")
    if (credit.currency, -credit.amount, -credit.amount_excl_vat) != (bill.currency, bill.amount, bill.amount_excl_vat):
        return Message("credit-differs-from-bill")
    return None


def _check_charge(bill: Bill, records: OurRecords, uses: int, offline_left: Mapping[str, Decimal]) -> Message | None:
    holder, given = records.holders.get(bill.billid), records.authorization_for(bill)
    if not 0 <= bill.amount_excl_vat <= bill.amount or bill.energy_wh < 0:
        return Message("bill-negative")
    # Whoever accepts a bill accepts it as it is, so no lesser objection may hide this one.
    if (holder or given or bill.authid) and bill.billid in records.doubts and bill.billid not in records.reviewed:
        return _held(records.doubts[bill.billid])
    if records.resale_for(bill).lacks_vat_for(bill):
        return _held(Message("bill-without-vat"))
    if (holder or given) and bill.billid in records.reviewed:
        return None
    if (bill.offline or bill.whitelisted) and not bill.authid:
        if holder is None:
            return Message("offline-bill-unknown-user")
        if not (bill.whitelisted or holder.may_roam):
            return _held(Message("offline-bill-refused-token"))
        if not bill.whitelisted and bill.amount > offline_left[bill.currency]:
            return _held(Message("offline-bills-over-cap"))
    elif given is None:
        return Message("authid-never-given")
    elif uses > 1:
        return Message("authid-used-twice")
    elif bill.start > given.expires_at + CLOCK_ALLOWANCE:
        return Message("authid-expired")
    authorized_at, quoted = (given.created_at, given.quoted_tariff) if given else (None, None)
    doubt = check_times(bill, authorized_at, records.now) or check_price(bill, quoted)
    return doubt and _held(doubt)


def without_hold(objection: Message) -> Message:
    """Return what is wrong with a bill, whether or not it is held for review."""
    return Message.of(objection.values["reason"]) if objection.code == "bill-held-for-review" else objection


def cause_of(objection: Message) -> str:
    """Return the code by which an objection is told to the peer."""
    return without_hold(objection).code


def _held(reason: Message) -> Message:
    return Message("bill-held-for-review", reason=reason)
