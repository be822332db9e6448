"""Whether a peer's invoice is right."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from csms.access.authorizations import CLOCK_ALLOWANCE
from ispcp import Bill, PaymentRequest, Verdict


class Given(NamedTuple):
    """An authorization that we gave to the peer."""

    id: int
    userid: str
    driver_id: int | None
    expires_at: datetime
    billed: bool


def judge(
    invoice: PaymentRequest, bills: Mapping[str, Bill], given: Mapping[str, Given], invoiced: Collection[str]
) -> Verdict:
    """`given` is by `authid`. `invoiced` are the bills that are on invoices we have accepted."""
    times_named = Counter(invoice.billids)
    times_used = Counter(bills[billid].authid for billid in times_named if billid in bills)

    def objection(billid: str) -> str | None:
        bill = bills.get(billid)
        if bill is None:
            return "bill-req does not return it"
        leave = given.get(bill.authid or "")
        if times_named[billid] > 1:
            return "it is named twice"
        if billid in invoiced:
            return "it is on another invoice"
        if bill.currency != invoice.currency:
            return f"it is in {bill.currency}"
        if bill.credits or bill.amount < 0:
            return "credits are not taken"
        if bill.offline and not bill.authid:
            return "bills without an authid are not taken"
        if leave is None or leave.userid.lower() != bill.userid.lower():
            return "its authid was never given for that user"
        if leave.billed or times_used[bill.authid] > 1:
            return "its authid covers another bill"
        if bill.start > leave.expires_at + CLOCK_ALLOWANCE:
            return "it starts after its authid expired"
        return None

    objections = {billid: cause for billid in times_named if (cause := objection(billid))}
    if objections:
        billid, cause = next(iter(objections.items()))
        return disputed(f"bill {billid}: {cause}", [*objections])
    if (total := sum(bills[billid].amount for billid in invoice.billids)) != invoice.amount:
        return disputed(f"the bills add up to {total}, not {invoice.amount}", invoice.billids)
    return Verdict(status="accepted")


def disputed(reason: str, billids: Sequence[str]) -> Verdict:
    return Verdict(status="disputed", reason=reason, billids=[*billids])
