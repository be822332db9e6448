from datetime import UTC, datetime, timedelta

import pytest

from csms.billing.scrutiny import Given, judge
from ispcp import Bill, PaymentRequest

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)
GIVEN = {authid: Given(1, "T0", 1, NOON, billed=authid == "used") for authid in ("a1", "a2", "used")}


def verdict(amount="2.40", billids=("b1", "b2"), invoiced=(), **second):
    fields = {"userid": "t0", "cpid": "G1", "start": NOON, "end": NOON, "energy_wh": 1, "currency": "EUR"}
    fields |= {"amount_excl_vat": "1.00", "amount": "1.20"}
    bills = {
        "b1": Bill(billid="b1", authid="a1", **fields),
        "b2": Bill(billid="b2", **{"authid": "a2"} | fields | second),
    }
    return judge(PaymentRequest(invoiceid="i", billids=billids, amount=amount, currency="EUR"), bills, GIVEN, invoiced)


@pytest.mark.parametrize(
    "changes", [{}, {"amount": "2.4"}, {"start": NOON - timedelta(days=9)}, {"start": NOON + timedelta(minutes=59)}]
)
def test_right_invoices(changes):
    assert verdict(**changes).status == "accepted"


@pytest.mark.parametrize(
    ("changes", "reason", "billids"),
    [
        ({"amount": "2.41"}, "add up to 2.40", ["b1", "b2"]),
        ({"billids": ["b1", "b3"]}, "does not return it", ["b3"]),
        ({"billids": ["b1", "b1"]}, "named twice", ["b1"]),
        ({"invoiced": ["b2"]}, "another invoice", ["b2"]),
        ({"currency": "NOK"}, "in NOK", ["b2"]),
        ({"authid": "made-up"}, "never given", ["b2"]),
        ({"userid": "T1"}, "never given", ["b2"]),
        ({"authid": "used"}, "covers another bill", ["b2"]),
        ({"authid": "a1"}, "covers another bill", ["b1", "b2"]),
        ({"start": NOON + timedelta(minutes=61)}, "expired", ["b2"]),
        ({"authid": None, "offline": True}, "without an authid", ["b2"]),
        ({"credits": "b0"}, "credits", ["b2"]),
    ],
)
def test_wrong_invoices(changes, reason, billids):
    found = verdict(**changes)
    assert (found.status, reason in found.reason, found.billids) == ("disputed", True, billids)
