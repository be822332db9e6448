import random
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pytest

from csms.billing.debits import sepa
from csms.billing.debits.pain008 import write_file
from csms.billing.debits.planning import CollectionTerms, DebtorAccount, OpenInvoice, PlannedDebit, plan_debits
from csms.billing.debits.returns import EarlierDebit
from csms.billing.reminders.schedule import Arrears, ReminderPolicy, block_day, is_block_due, is_reminder_due
from tests.support.debits import CREDITOR_ID, IBAN, OTHER_IBAN, OUR_IBAN, valid_file

TODAY = date(2027, 1, 4)
TERMS = CollectionTerms(OUR_IBAN, CREDITOR_ID, TODAY)
ISSUED, DUE = date(2027, 1, 2), date(2027, 1, 16)
INVOICE = OpenInvoice(1, "A-000001", "RF18539007547034", "EUR", DUE, Decimal(10), Decimal(0), ISSUED, ISSUED, "M1")
OVERDUE = INVOICE._replace(issued_on=date(2026, 11, 2), made_on=date(2026, 11, 2), due_on=date(2026, 11, 16))
DEBTOR = DebtorAccount(1, "Ås & Søn <1>", None, None, IBAN, None, "M1", date(2026, 1, 1), Decimal(10), 0, [INVOICE], [])
USED = EarlierDebit(1, date(2026, 12, 1), IBAN, "M1", CREDITOR_ID, None, None, False)


def returned(code, **changes):
    return USED._replace(returned_on=date(2026, 12, 3), reason_code=code, **changes)


@pytest.mark.parametrize(
    ("day", "expected"),
    [("2027-03-26", "2027-03-30"), ("2026-12-25", "2026-12-28"), ("2027-01-01", "2027-01-04"), ("2027-05-06",) * 2],
)
def test_a_business_day_is_one_on_which_target_is_open(day, expected):
    assert str(sepa.business_day(date.fromisoformat(day))) == expected


@pytest.mark.parametrize(
    ("address", "postcode", "town"),
    [
        ("Bahnhofstrasse 1000, CH-8001 Zürich, Schweiz", "CH-8001", "Zurich"),
        ("1 High Street, London, SW1A 2AA", "SW1A 2AA", "London"),
        ("Dam 1, 1012 JS Amsterdam", "1012 JS", "Amsterdam"),
    ],
)
def test_an_address_gives_its_town(address, postcode, town):
    assert sepa.postal_address(address, "CH")[1:3] == (postcode, town)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, "2027-01-18"),
        ({"invoices": [OVERDUE]}, "2027-01-06"),
        ({"invoices": [OVERDUE], "mandate": "M2"}, "2027-01-18"),
        ({"invoices": [OVERDUE._replace(announced_mandate=None)]}, "2027-01-18"),
        ({"invoices": [OVERDUE._replace(announced_mandate=None, due_on=date(2026, 11, 9))]}, "2027-01-11"),
        ({"invoices": [OVERDUE._replace(made_on=None)]}, "2027-01-18"),
        ({"invoices": [OVERDUE._replace(made_on=date(2026, 12, 29))]}, "2027-01-12"),
        ({"invoices": [OVERDUE], "earlier": [returned("AM04")]}, "2027-01-06"),
        ({"invoices": [OVERDUE], "earlier": [returned("AC04")], "iban": OTHER_IBAN}, "2027-01-18"),
        ({"invoices": [INVOICE._replace(currency="NOK")]}, "debit-not-in-euros"),
        ({"mandate": None}, "debit-no-mandate"),
        ({"mandate_date": date(2027, 1, 5)}, "mandate-in-future"),
        ({"mandate_date": date(2024, 1, 17)}, "debit-mandate-old"),
        ({"mandate_date": date(2020, 1, 1), "earlier": [USED]}, "2027-01-18"),
        (
            {"mandate_date": date(2020, 1, 1), "earlier": [USED._replace(collect_on=date(2024, 1, 17))]},
            "debit-mandate-lapsed",
        ),
        ({"iban": "TR330006100519786457841326"}, "debit-outside-sepa"),
        ({"iban": "CH9300762011623852957"}, "debit-needs-address"),
        ({"balance": Decimal(0)}, "debit-covered"),
        ({"earlier": [returned("AM04")]}, "2027-01-18"),
        ({"earlier": [returned("AM04")] * 2}, "debit-came-back"),
        ({"earlier": [returned(None)]}, "debit-came-back"),
        ({"earlier": [returned("MD06", invoice_id=9)]}, "debit-mandate-suspended"),
        ({"earlier": [returned("MD06")], "iban": OTHER_IBAN}, "debit-mandate-suspended"),
        ({"earlier": [returned("MD06")], "mandate": "M2"}, "2027-01-18"),
        ({"earlier": [returned("MD06", released=True)]}, "2027-01-18"),
        ({"earlier": [returned("AC04")]}, "debit-mandate-suspended"),
        ({"earlier": [returned("AC04")], "iban": OTHER_IBAN}, "2027-01-18"),
    ],
)
def test_when_an_invoice_is_collected_or_why_not(changes, expected):
    (planned,) = plan_debits(DEBTOR._replace(**changes), TERMS)
    assert (str(planned.collect_on) if isinstance(planned, PlannedDebit) else planned.reason.code) == expected


def test_no_more_is_collected_than_is_owed_in_all_less_what_is_pending():
    rng = random.Random(1)
    for _ in range(500):
        invoices = [
            INVOICE._replace(id=n, owed=Decimal(rng.randint(1, 30)), pending=Decimal(rng.choice([0, 0, 10])))
            for n in range(rng.randint(1, 4))
        ]
        pending, balance = sum(each.pending for each in invoices) + rng.choice([0, 7]), Decimal(rng.randint(-10, 90))
        plan = plan_debits(DEBTOR._replace(invoices=invoices, pending=pending, balance=balance), TERMS)
        taken = sum(each.amount for each in plan if isinstance(each, PlannedDebit))
        assert taken == max(min(balance, sum(each.owed for each in invoices)) - pending, 0)
        assert sum(each.amount for each in plan) == sum(max(each.owed - each.pending, 0) for each in invoices)


def test_a_file_tells_of_amendments_and_gives_the_address_of_an_account_outside_the_eea():
    swiss = {"iban": "CH9300762011623852957", "bic": "UBSWCHZH80A", "address": "Weg 1, 8001 Zürich", "country": "CH"}
    earlier = [USED._replace(creditor_id="DE79ZZZ01234567890"), returned("AM04", iban=swiss["iban"], invoice_id=9)]
    (moved,), (plain,) = plan_debits(DEBTOR._replace(**swiss, earlier=earlier), TERMS), plan_debits(DEBTOR, TERMS)
    xml = write_file("M", datetime(2027, 1, 4, tzinfo=UTC), "Ü" * 80, TERMS, {"B": {"E1": moved, "E2": plain}})
    texts = valid_file(xml)
    assert texts("CtrlSum") == ["20.00", "20.00"]
    assert texts("Dbtr/Nm") == ["As + Son 1"] * 2
    assert texts("Cdtr/Nm") == ["U" * 70]
    assert texts("OrgnlDbtrAcct/Id/Othr/Id") == ["SMNDA"]
    assert texts("OrgnlCdtrSchmeId/Id/PrvtId/Othr/Id") == ["DE79ZZZ01234567890"]
    assert (texts("TwnNm"), texts("BICFI")) == (["Zurich"], ["UBSWCHZH80A"])


@pytest.mark.parametrize(
    ("days", "block_days", "known_from", "reminded", "blocked"),
    [
        ([7, 21, 35], None, 0, [7, 21, 35], None),
        ([7, 21, 35], 30, 0, [7, 21, 35], 30),
        ([7, 21, 35], 30, 50, [50, 64, 78], 57),
        ([], 30, 0, [23], 30),
        ([], None, 0, [], None),
        ([7], 3, 999, [], None),
    ],
)
def test_the_days_of_reminders_and_of_the_block(days, block_days, known_from, reminded, blocked):
    arrears, sent, blocks = Arrears(TODAY, 0, None, None), [], []
    for late in range(100):
        today = TODAY + timedelta(days=late)
        policy = ReminderPolicy(days, block_days, today if late >= known_from else TODAY)
        if is_reminder_due(policy, arrears, today):
            sent.append(late)
            arrears = Arrears(TODAY, arrears.sent + 1, today, block_day(policy, arrears, today))
        blocks += [late] * is_block_due(policy, arrears, today)
    assert (sent, min(blocks, default=None)) == (reminded, blocked)
