from datetime import UTC, datetime, timedelta

import pytest

from csms.billing.invoices.received import check_invoice, decision_on
from csms.billing.model import Bill, PeerInvoice, ResaleTerms
from csms.billing.peer_bills.check import BookedBill, GivenAuthorization, OurRecords, TokenHolder, check_bills

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)
NOW = NOON + timedelta(days=1)
GIVEN = {
    authid: GivenAuthorization(1, "T0", 1, NOON, "b0" if authid == "used" else None, NOON, None)
    for authid in ("a1", "a2", "used")
}
OFFLINE = {"authid": None, "offline": True}
CREDIT = {"credits": "b0", "amount_excl_vat": "-1.00", "amount": "-1.20"}
OURS, BARRED = TokenHolder(1, may_roam=True), TokenHolder(1, may_roam=False)


def decide(total="2.40", billids=("b1", "b2"), booked=None, holder=None, reviewed=(), left=2, first="a1", **second):
    """`booked` says, of each bill that is on another invoice, whether it is credited."""
    fields = {
        "userid": "t0",
        "cpid": "G1",
        "start": NOON,
        "end": NOON + timedelta(hours=2),
        "energy_wh": 1,
        "currency": "EUR",
    }
    fields |= {"amount_excl_vat": "1.00", "amount": "1.20"}
    bills = {
        "b0": Bill(billid="b0", authid="used", **fields),
        "b1": Bill(billid="b1", authid=first, offline=not first, **fields),
        "b2": Bill(billid="b2", **{"authid": "a2"} | fields | second),
    }
    booked = {billid: BookedBill(1, bills[billid], 7, credited) for billid, credited in (booked or {}).items()}
    holders = dict.fromkeys(bills, holder) if holder else {}
    records = OurRecords(GIVEN, booked, holders, reviewed, {"EUR": left}, NOW, ResaleTerms(None, None, False))
    invoice = PeerInvoice(invoiceid="i", billids=billids, amount=total, currency="EUR")
    objections = check_invoice(invoice, 8, bills, booked)
    new = [bills[billid] for billid in billids if billid not in objections and billid not in booked]
    return decision_on(objections | check_bills(new, bills, records))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"total": "2.4"},
        {"start": NOON - timedelta(days=9)},
        {"start": NOON + timedelta(minutes=59)},
        {**OFFLINE, "holder": OURS},
        {**OFFLINE, "holder": BARRED, "left": 0, "reviewed": ["b2"]},
        {**CREDIT, "total": "0.00", "first": "used"},
    ],
)
def test_right_invoices(changes):
    assert decide(**changes).status == "accepted"


@pytest.mark.parametrize(
    ("changes", "reason", "billids"),
    [
        ({"total": "2.41"}, "add up to 2.40", ["b1", "b2"]),
        ({"billids": ["b1", "b3"]}, "does not return it", ["b3"]),
        ({"billids": ["b1", "b1"]}, "named twice", ["b1"]),
        ({"booked": {"b2": False}}, "another invoice", ["b2"]),
        ({"currency": "NOK"}, "in NOK", ["b2"]),
        ({"authid": "made-up"}, "never given", ["b2"]),
        ({"userid": "T1"}, "never given", ["b2"]),
        ({"authid": "used"}, "covers another bill", ["b2"]),
        ({"authid": "a1"}, "covers another bill", ["b1", "b2"]),
        ({"start": NOON + timedelta(minutes=61)}, "expired", ["b2"]),
        ({"start": NOON - timedelta(days=400)}, "400 days before", ["b2"]),
        ({"amount_excl_vat": "1000000", "amount": "1000000", "total": "1000001.20"}, "far outside", ["b2"]),
        ({"authid": None, "holder": OURS}, "never given", ["b2"]),
        (OFFLINE, "user is unknown", ["b2"]),
        ({**OFFLINE, "holder": BARRED}, "would have been refused", ["b2"]),
        ({**OFFLINE, "holder": OURS, "first": None}, "over their cap", ["b2"]),
        ({"amount": "0.90", "total": "2.10"}, "negative", ["b2"]),
        ({"credits": "b0"}, "not the opposite", ["b2"]),
        ({**CREDIT, "total": "0.00", "credits": "b9"}, "credits no bill", ["b2"]),
        ({**CREDIT, "total": "0.00", "booked": {"b0": True}}, "credited already", ["b2"]),
    ],
)
def test_wrong_invoices(changes, reason, billids):
    found = decide(**changes)
    assert (found.status, reason in str(found.reason), found.billids) == ("disputed", True, billids)
