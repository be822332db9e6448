import base64
import json

import asyncpg
import pytest

from csms.roaming.ocpi.cpo.cdrs import maker
from tests.support.provider import PUBLIC, Refused, upload
from tests.support.sample_data.bank_files import camt, transfer
from tests.support.sample_data.partner_objects import cdr_token, push_token
from tests.support.servers.ocpi_partner import EVERY_INTERFACE, Answer
from tests.support.signed_records import Meter
from tests.support.waiting import until


@pytest.fixture
async def charger(alpha, new_partner, wire):
    await alpha.yard(per_kwh="0.25", **PUBLIC)
    return await wire()


async def charge(charger, uid, kwh, hours_ago, **stop):
    clock = charger.clock
    await clock.sleep(1)
    assert await charger.start(uid, 100_000 * (10 - hours_ago), clock.stamp(minutes_ago=60 * hours_ago)) == "Accepted"
    stop |= {"meterStop": 100_000 * (10 - hours_ago) + 1000 * kwh, "timestamp": clock.stamp(60 * hours_ago - 59)}
    await charger.call("StopTransaction", {"transactionId": charger.transaction, **stop})


def posted(partner):
    return [each.body for each in partner.asked("POST", "cdrs")]


async def why_waiting(alpha):
    return [
        (row[0], row[1]) for row in await alpha.db.fetch("select kind, last_error->>'code' from outbox order by id")
    ]


async def test_from_a_signed_charge_over_a_correction_to_a_paid_invoice(alpha, partner, charger, clock):
    await push_token(partner, "A1")
    token, meter = cdr_token("A1"), Meter()
    await alpha.run("provider set", legal_name="Alpha GmbH", address="Quay 1, Kiel", vat_id="DE136695976")
    await alpha.run("peer set", id="PARTNER", legal_name="Par SA", address="Rue 1, Lille")
    await alpha.run("charger set-meter-key", id="CP0", public_key=meter.key)
    samples = [{"value": record, "format": "SignedData"} for record in meter.pair(0, 4)]
    partner.answers["POST", "cdrs"] = Answer(code=None, status=503)
    await charge(charger, "A1", 4, 2, transactionData=[{"timestamp": clock.stamp(61), "sampledValue": samples}])
    (first, *_) = await until(lambda: posted(partner))
    assert (first["cdr_token"], first["session_id"], first["meter_id"]) == (token, "1", "M1")
    assert (first["total_cost"], first["invoice_reference_id"]) == ({"excl_vat": 1, "incl_vat": 1.2}, "ALPHA-000001")
    assert (first["cdr_location"]["city"], first["charging_periods"][0]["tariff_id"]) == ("Kiel", "T1")
    signed = first["signed_data"]
    assert (signed["encoding_method"], base64.b64decode(signed["public_key"]).hex()) == ("OCMF", meter.key.lower())
    assert [(each["nature"], base64.b64decode(each["signed_data"]).decode()) for each in signed["signed_values"]] == [
        ("Start", samples[0]["value"]),
        ("End", samples[1]["value"]),
    ]
    assert partner.asked("POST", "cdrs")[0].headers["OCPI-to-party-id"] == "PAR"
    assert first["id"] in await alpha.column("outbox list", "cdr")
    assert await alpha.column("invoice list", "state") == ["open"]

    await alpha.run("session correct", id=1, kwh=3)
    await alpha.restart()
    taken = []
    partner.answers["POST", "cdrs"] = lambda asked: (
        taken.append(asked.body) or Answer(code=2001, message="CDR exists already")
    )
    await until(lambda: why_waiting(alpha), [])
    original, credit, replacement = taken
    assert original == first == json.loads(await alpha.download("bill cdr", id=1))
    assert {name: value for name, value in credit.items() if value != first.get(name)} == {
        "id": (await alpha.run("bill show", id=2))["billid"],
        "credit": True,
        "credit_reference_id": first["id"],
        "total_cost": {"excl_vat": -1, "incl_vat": -1.2},
        "invoice_reference_id": "ALPHA-000002",
        "last_updated": credit["last_updated"],
    }
    assert (replacement["total_energy"], replacement["total_cost"]["incl_vat"]) == (3, 0.9)
    with pytest.raises(asyncpg.PostgresError):
        await alpha.db.execute("update ocpi_sent_cdrs set document = '{}'")

    assert "Send it the PDF yourself" in str((await alpha.run("invoice show", id="ALPHA-000003"))["delivery"])
    assert replacement["id"].encode() in await alpha.download("invoice page", id="ALPHA-000003")
    assert await alpha.column("invoice list", "state") == ["accepted", "credited", "credited"]
    assert (await alpha.run("invoice pay", id="ALPHA-000003", reference="transfer 7"))["state"] == "paid"
    with pytest.raises(Refused, match="nothing"):
        await alpha.run("invoice pay", id="ALPHA-000003", reference="transfer 8")


@pytest.mark.logs_faults
async def test_a_cdr_that_is_refused_or_cannot_be_made_holds_up_no_other(alpha, partner, charger, clock, monkeypatch):
    def answer(asked):
        return Answer(code=2004, message="no such token") if asked.body["cdr_token"]["uid"] == "A1" else None

    async def fails_for_the_second(db, session_id, guest_of=maker.guest_of):
        assert session_id != 2
        return await guest_of(db, session_id)

    await alpha.run("peer set", id="PARTNER", invoicing="monthly")
    partner.answers["POST", "cdrs"] = answer
    with monkeypatch.context() as patch:
        patch.setattr(maker, "guest_of", fails_for_the_second)
        for n in (1, 2, 3):
            await push_token(partner, f"A{n}")
            await charge(charger, f"A{n}", n, 5 - n)
        await until(lambda: [each["total_energy"] for each in posted(partner)], [1, 3])
        await until(lambda: why_waiting(alpha), [("cdr", "cdr-refused"), ("cdr-to-make", "cdr-not-made")])
        await alpha.run("session correct", id=2, kwh=4)  # so the first CDR must be made from its bill alone
    await clock.jump(400)
    await until(lambda: [each["total_cost"]["excl_vat"] for each in posted(partner)], [0.25, 0.75, 0.5, -0.5, 1])
    await clock.jump(200)
    (alert,) = await until(lambda: alpha.run("alert list", search="cdr-not-delivered"))
    assert "no such token" in str(alert)

    await alpha.run("session void", id=1)
    await until(lambda: len(posted(partner)), 6)
    await until(lambda: why_waiting(alpha), [])


@pytest.mark.parametrize(
    "answer",
    [Answer(code=2001, message="Duplicate session_id"), Answer(code=2000, status=409, message="Overlaps CDR 7")],
)
async def test_a_cdr_that_is_refused_as_another_ones_duplicate_is_not_delivered(alpha, partner, charger, answer):
    await alpha.run("peer set", id="PARTNER", invoicing="monthly")
    partner.answers["POST", "cdrs"] = answer
    await push_token(partner, "A1")
    await charge(charger, "A1", 4, 2)
    await until(lambda: why_waiting(alpha), [("cdr", "cdr-refused")])


async def test_charging_without_a_tariff_gets_a_free_cdr_which_a_price_replaces(alpha, partner, wire):
    await alpha.yard(**PUBLIC)
    await push_token(partner, "A1")
    await charge(await wire(), "A1", 4, 2)
    (free,) = await until(lambda: posted(partner))
    assert (free["total_cost"], free["total_energy"]) == ({"excl_vat": 0, "incl_vat": 0}, 4)
    assert [free["tariffs"][0]["id"], free["charging_periods"][0]["tariff_id"]] == ["FREE"] * 2
    assert await alpha.run("invoice list") == []

    await alpha.run("tariff add", name="day", currency="EUR", per_kwh="0.25", vat="20")
    await alpha.run("session correct", id=free["session_id"], tariff="day")
    await until(lambda: [each["total_cost"]["incl_vat"] for each in posted(partner)], [0, 0, 1.2])


async def test_a_card_that_was_refused_and_got_nothing_pays_no_fee(alpha, partner, charger, clock):
    await alpha.run("tariff set", name="day", start_fee="1", **{"from": "2026-01-01"})
    await push_token(partner, "A1", valid=False)
    await alpha.run("token block", id="T0")
    for uid, minutes_ago in (("A1", 20), ("T0", 10)):
        assert await charger.start(uid, at=clock.stamp(minutes_ago)) != "Accepted"
        await charger.stop(1000, clock.stamp(minutes_ago - 1))
    await until(alpha.billing_caught_up)
    assert await alpha.column("bill list", "gross") == []


async def test_the_parties_behind_a_hub_each_pay_their_part_at_the_bank(alpha, new_partner, charger, clock):
    hub = await new_partner("HUB", parties=["NL*HUB HUB", "FR*PAR EMSP", "BE*OTH EMSP"])
    await alpha.run("peer set", id="HUB", invoicing="monthly")
    for n, party in enumerate(["FR*PAR", "BE*OTH"], 1):
        await push_token(hub, f"A{n}", party=party)
        await charge(charger, f"A{n}", 4, 5 - n)
    await until(lambda: [each.headers["OCPI-to-party-id"] for each in hub.asked("POST", "cdrs")], ["PAR", "OTH"])
    await alpha.run("invoice issue", peer="HUB")
    await until(lambda: alpha.column("invoice list", "state"), ["accepted"])
    for name, owed in (("Par SA", "1.20"), ("Oth NV", "0.00")):
        paid = transfer("1.20", "ALPHA-000001", name=name, day=f"{clock.now():%F}")
        await alpha.run("bank import", file=upload(camt([paid])))
        assert await alpha.column("invoice list", "owed") == [owed]
    assert await alpha.column("invoice list", "state") == ["paid"]


async def test_each_party_pulls_its_own_and_what_is_not_pulled_waits(alpha, new_partner, charger, clock):
    interfaces = [each for each in EVERY_INTERFACE if each != ("cdrs", "RECEIVER")]
    hub = await new_partner("HUB", parties=["NL*HUB HUB", "FR*PAR EMSP", "BE*OTH EMSP"], interfaces=interfaces)
    stranger = await new_partner("STRANGER", parties=["IT*STR EMSP"])
    await alpha.run("peer set", id="HUB", invoicing="monthly")
    for n, party in enumerate(["FR*PAR", "BE*OTH", "FR*PAR"], 1):
        await push_token(hub, f"A{n}", party=party)
        await charge(charger, f"A{n}", n, 5 - n)
    await until(lambda: why_waiting(alpha), [("cdr", "cdr-waits-to-be-pulled")] * 3)
    assert (await stranger.call("GET", "cdrs", "SENDER")).data == []

    as_par = {"OCPI-from-country-code": "FR", "OCPI-from-party-id": "PAR"}
    page = await hub.call("GET", "cdrs", "SENDER", headers=as_par, params={"limit": 1})
    rest = await hub.send("GET", page.headers["Link"][1:].partition(">")[0], headers=as_par)
    assert ([each["total_energy"] for each in page.data + rest.data], page.headers["X-Total-Count"]) == ([1, 3], "2")
    for name, expected in (("date_from", rest.data), ("date_to", page.data)):
        params = {name: rest.data[0]["last_updated"]}
        assert (await hub.call("GET", "cdrs", "SENDER", headers=as_par, params=params)).data == expected
    assert len(await why_waiting(alpha)) == 1

    assert (await hub.call("DELETE", "credentials", "SENDER")).code == 1000
    await clock.jump(3600)
    await until(lambda: why_waiting(alpha), [("cdr", "peer-not-joined")])
    hub.interfaces = EVERY_INTERFACE
    await hub.register()
    await until(lambda: [each["total_energy"] for each in posted(hub)], [2])
