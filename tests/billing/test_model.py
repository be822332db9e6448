import json

import pytest
from pydantic import ValidationError

import ispcp
from csms.billing.model import Bill, InvoiceDecision, PeerInvoice, PeerPayment
from csms.common.messages import Message
from csms.roaming.ispcp.client import convert

LINE = {"type": "ENERGY", "quantity": "4", "unit": "kWh", "unit_price": "0.25", "amount_excl_vat": "1.00"}
LINE |= {"amount": "1.20"}
BILL = {"billid": "b", "userid": "T0", "cpid": "CP0", "start": "2026-03-01T12:00:00Z", "end": "2026-03-01T13:00:00Z"}
BILL |= {"energy_wh": 4000, "currency": "EUR", "amount_excl_vat": "1.00", "amount": "1.20"}
INVOICE = {"invoiceid": "A-000001", "billids": ["b"], "amount": "1.20", "currency": "EUR"}
PAYMENT = {"invoiceid": "A-000001", "paymentid": "p", "amount": "-0.50", "currency": "EUR", "reference": ""}
PAYMENT |= {"paid_at": "2026-03-02T08:00:00.250000Z"}


@pytest.mark.parametrize(
    ("ours", "wire", "stored"),
    [
        (Bill, ispcp.Bill, BILL),
        (Bill, ispcp.Bill, BILL | {"energy_wh": -0.125, "amount": "0.00000001", "credits": "a", "lines": []}),
        (Bill, ispcp.Bill, BILL | {"lines": [LINE, LINE | {"vat_percent": None}, LINE | {"vat_percent": "20"}]}),
        (Bill, ispcp.Bill, BILL | {"authid": None, "offline": True, "reverse_charge": False, "tariff": {"x": [0.1]}}),
        (PeerInvoice, ispcp.PaymentRequest, INVOICE),
        (PeerInvoice, ispcp.PaymentRequest, INVOICE | {"issued_at": "2026-03-01T13:00:00Z", "due_on": None}),
        (PeerPayment, ispcp.PaymentNotice, PAYMENT | {"partial": False}),
        (InvoiceDecision, ispcp.Verdict, {"status": "accepted"}),
        (InvoiceDecision, ispcp.Verdict, {"status": "disputed", "reason": "too {dear}", "billids": ["b"]}),
        (InvoiceDecision, ispcp.Verdict, {"status": "disputed", "reason": None}),
    ],
)
def test_our_values_are_stored_as_the_ispcp_messages_were(ours, wire, stored):
    value, message = ours(**stored), wire(**stored)
    assert value.as_json() == stored
    written = [value.as_json(), convert(message, ours).as_json(), convert(value, wire).wire()]
    assert [*map(json.dumps, written)] == [json.dumps(message.wire())] * 3


def test_a_reason_is_english_in_json():
    decision = InvoiceDecision(status="disputed", reason=Message("bill-in-other-currency", currency="NOK"))
    assert (
        decision.as_json()
        == convert(decision, ispcp.Verdict).wire()
        == {"status": "disputed", "reason": "it is in NOK"}
    )


@pytest.mark.parametrize(
    "wrong",
    [
        {"billid": ""},
        {"userid": "x" * 256},
        {"cpid": "a\nb"},
        {"authid": "\x9f"},
        {"start": "2026-03-01T12:00:00"},
        {"end": "1899-12-31T00:00:00Z"},
        {"energy_wh": 10**15},
        {"currency": "eur"},
        {"amount": 1.2},
        {"amount": "1e2"},
        {"amount": "0.000000001"},
        {"amount": "1" * 21},
        {"lines": [LINE | {"type": "x" * 1001}]},
    ],
)
def test_a_bill_has_the_limits_of_the_protocol(wrong):
    for kind in (Bill, ispcp.Bill):
        with pytest.raises(ValidationError):
            kind(**BILL | wrong)
