import pytest

from csms.authorization.offline.allowed_tokens import read_out_of_credit
from tests.support.debits import IBAN, closed_month
from tests.support.money import picked
from tests.support.provider import upload
from tests.support.sample_data.bank_files import camt, transfer
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until


@pytest.fixture
def clock():
    return LoopClock("2027-01-04T12:00")


@pytest.fixture
async def settings_of_alpha(inbox, stack):
    return await inbox.settings(stack)


async def take_all(alpha, inbox, count):
    """The text and the attachments' names of each email, by its recipient."""
    await until(lambda: len(inbox.messages), count, seconds=400)
    await until(lambda: alpha.db.fetchval("select count(*) from outbox"), 0)
    taken, inbox.messages = inbox.messages, []
    assert len(taken) == count
    return {
        each["To"].partition("@")[0]: (
            each.get_body().get_content(),
            [part.get_filename() for part in each.iter_attachments()],
        )
        for each in taken
    }


async def test_invoices_are_mailed_and_whoever_does_not_pay_is_reminded_and_then_blocked(alpha, wire, inbox, gamma):
    await alpha.run("driver add", name="Driver 1", employer_email="fleet@example.org")
    await closed_month(alpha, wire, mandates=1)
    mails, reports = await take_all(alpha, inbox, 4), ["charging-2026-12.html", "charging-2026-12.csv"]
    assert "We collect €3.60 from your account NL***4300 on" in mails["d0"][0]
    assert "Please pay to DE89 3704" in mails["d1"][0]
    assert (mails["d1"][1], mails["fleet"][1]) == (["ALPHA-000002.pdf", *reports], reports)
    assert (await alpha.run("driver invoices", name="Driver 1"))[0]["mailed_at"]
    inbox.refusals.append("550 no such user")
    await alpha.run("invoice mail", number="alpha-000002")
    refused = ["the mail server refuses the recipient with code 550"]
    await until(lambda: alpha.column("driver invoices", "not_mailed", name="Driver 1"), refused)

    await alpha.run("debit create")
    await alpha.run("reminder set", block_days=10)
    await alpha.run("priority grant", token="T2", level="1", authority="Ambulance service", valid_until="2028-01-01")
    await alpha.clock.jump(22 * 86400)
    await alpha.clock.sleep(30)
    assert inbox.messages == []  # nothing says that they have not paid
    await alpha.run("bank import", file=upload(camt([transfer("3.60", "for the car", day="2027-01-25")])))
    assert {*(await alpha.column("reminder list", "note"))[1:]} == {
        "an unmatched entry of the bank's may be its payment"
    }
    await alpha.db.execute("update bank_entries set state = 'ignored'")
    later = camt([transfer("-1.00", "fee", day="2027-01-26"), transfer("-1.00", "fee", day="2027-03-01")], opening=50)
    await alpha.run("bank import", file=upload(later))
    assert "seems to be missing" in (await alpha.column("reminder list", "note"))[1]
    await alpha.run("bank import", file=upload(camt([transfer("46.40", "rent", day="2027-01-25")], opening="3.60")))
    assert (await alpha.run("reminder show"))["payments_known_until"] == "2027-01-26"
    await alpha.clock.jump(3600)
    mails = await take_all(alpha, inbox, 2)
    assert mails.keys() == {"d1", "d2"}
    assert "you cannot charge until this is paid" in mails["d1"][0]
    assert await alpha.run("reminder send") == {"emails": 0}
    await alpha.run("debit return", id=1, number="ALPHA-000001", reason_code="AM04")
    assert "once more" in (await take_all(alpha, inbox, 1))["d0"][0]

    await alpha.clock.jump(7 * 86400)
    await alpha.run("reminder send")
    assert picked(await alpha.run("reminder list"), "reminders", "blocked") == [(0, False), (1, True), (1, True)]
    charger = await wire("CP1")

    async def answers():
        return [(await charger.call("Authorize", {"idTag": f"T{n}"}))["idTagInfo"]["status"] for n in range(3)]

    assert await answers() == ["Accepted", "Blocked", "Accepted"]
    assert len((await read_out_of_credit(alpha.db)).drivers) == 2
    assert (await alpha.run("driver status", name="Driver 1"))["cannot_charge"] == "an invoice is overdue"
    assert [(await gamma.post("authorize-req", userid=f"T{n}"))["status"] for n in (1, 2)] == ["no-credit", "accepted"]

    # A mandate comes after the driver was asked for a transfer.
    await alpha.run("driver set", name="Driver 2", iban=IBAN, mandate="M2", mandate_date="2027-02-01")
    debits = (await alpha.run("debit create"))["debits"]
    assert picked(debits, "driver", "collect_on") == [("Driver 0", "2027-02-04"), ("Driver 2", "2027-02-16")]
    assert "Please do not transfer it" in (await take_all(alpha, inbox, 1))["d2"][0]
    await alpha.run("debit return", id=2, number="ALPHA-000003", reason_code="MD01")
    assert "Please pay to" in (await take_all(alpha, inbox, 1))["d2"][0]
    assert len((await read_out_of_credit(alpha.db)).drivers) == 2

    await alpha.run("driver pay", name="Driver 1", amount="3.60")
    assert await answers() == ["Accepted"] * 3
    await alpha.run("reminder set", block_days=0, day=[""])
    assert not (await read_out_of_credit(alpha.db)).drivers
    assert picked([await alpha.run("reminder show")], "days", "block_days") == [([], None)]


async def test_a_block_stops_no_emergency_vehicle_that_an_authority_or_its_own_id_shows(alpha, beta, gamma, wire):
    await alpha.yard(2)
    await alpha.db.execute("update drivers set overdue = true")
    await alpha.pair(beta, priority_authority=True)
    await beta.run("priority grant", token="ALPHA*T0", level=1)
    replies = [await gamma.post("authorize-req", userid=token) for token in ("T0", "T1")]
    assert [(each["status"], each.get("priority")) for each in replies] == [("accepted", "1"), ("no-credit", None)]
    await alpha.run("priority grant", token="0A1B2C3D4E5F", vehicle=True, level=1)
    charger = await wire(version="2.0.1")
    assert await charger.authorize("T1") != "Accepted"
    charger.transaction = "tx"
    await charger.event("Started", evse={"id": 1}, idToken={"idToken": "0A1B2C3D4E5F", "type": "MacAddress"})
    assert (await charger.event("Updated", idToken=charger.id_token("T1")))["idTokenInfo"]["status"] == "Accepted"
