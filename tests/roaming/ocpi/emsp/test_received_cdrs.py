import asyncio
import itertools
import json

import pytest

from tests.support.clients.visitor import Visitor
from tests.support.databases import tables_that_mention
from tests.support.money import picked
from tests.support.provider import upload
from tests.support.sample_data.bank_files import camt, transfer
from tests.support.sample_data.cdrs import CARD, PARTY, PLACE, cdr, credit_of, element, tariff
from tests.support.waiting import until

MARCH = "FR-PAR-2026-03-EUR"


@pytest.fixture
async def post(alpha, partner):
    await alpha.run("token add", id=CARD, driver="Ann")
    await alpha.run("peer set", id="PARTNER", offline_cap="100")

    async def send(*cdrs):
        for each in cdrs:
            answer = await partner.call("POST", "cdrs", "RECEIVER", body=each)
            assert answer.code == 1000, answer
        return answer

    return send


def on(day, hour=8):
    return f"2026-03-{day:02}T{hour:02}:00:00Z"


async def invoices(alpha):
    return picked(await alpha.run("invoice list"), "number", "amount", "owed", "state")


async def held(alpha, number=MARCH):
    disputed = (await alpha.run("invoice show", id=number))["disputed"]
    return {
        each["billid"].removesuffix("@FR-PAR"): each["reason"].removeprefix("held for review: ") for each in disputed
    }


async def test_a_cdr_is_booked_once_paid_and_erased(alpha, partner, new_partner, post, stack):
    values = [{"nature": "End", "plain_data": "", "signed_data": "c2lnbmVk"}]
    first = cdr("c1", 4.0012, None, signed_data={"encoding_method": "EDL40", "signed_values": values}, novelty=1)
    answers = await asyncio.gather(post(first), post(first))
    (url,) = {each.headers["Location"] for each in [*answers, await post(first | {"id": "C1"})]}
    other = await new_partner("OTHER", parties=["BE*OTH CPO"])
    assert (await partner.send("GET", url)).data == first
    assert (await other.send("GET", url)).status == 404
    assert (await other.call("POST", "cdrs", "RECEIVER", body=first)).message == "FR*PAR is not your party"
    reused = await partner.call("POST", "cdrs", "RECEIVER", body=first | {"total_energy": 11})
    assert (reused.code, reused.message) == (2001, "the CDR C1@FR-PAR has come before with other content")
    assert await invoices(alpha) == [(MARCH, "4.80", "4.80", "accepted")]

    async def driver(name):
        stack.push_async_callback((phone := Visitor(alpha)).http.close)
        await phone.get((await alpha.run("driver link", name=name))["link"])
        await phone.get("/me/")
        return phone

    phone = await driver("Ann")
    history = await phone.get("/me/history")
    assert "Gare, 1 Rue Haute, Lille, FR*PAR*E7" in history.text
    assert "10.00 kWh €4.80" in history.text
    assert "/me/bills/2/signed" in history.links
    await alpha.run("driver add", name="Bob")
    assert [(await each.get("/me/bills/2/signed")).status for each in (phone, await driver("Bob"))] == [200, 404]

    await alpha.run("invoice pay", id=MARCH, reference="first")
    assert await invoices(alpha) == [(MARCH, "4.80", "0.00", "paid")]
    await post(cdr("c2", start=on(2)), cdr("c3", start=on(3)))
    assert await invoices(alpha) == [(MARCH, "14.40", "9.60", "accepted")]
    await alpha.run("bank import", file=upload(camt([transfer("-9.60", MARCH, day="2026-03-11")])))
    assert await invoices(alpha) == [(MARCH, "14.40", "0.00", "paid")]

    # A credit note counts towards the invoice that it corrects, until a charge is put on it too.
    await post(credit_of(first) | {"invoice_reference_id": "n-1"})
    assert await invoices(alpha) == [("n-1", "-4.80", "0.00", "credited"), (MARCH, "14.40", "-4.80", "credited")]
    await post(cdr("c4", 8, 9.6, [("TIME", 60, 20)], invoice_reference_id="N-1"))
    assert await invoices(alpha) == [("n-1", "4.80", "4.80", "accepted"), (MARCH, "14.40", "0.00", "paid")]
    assert await alpha.db.fetchval("select count(*) from outbox") == 0

    assert len(json.loads(await alpha.download("driver export", name="Ann"))["records_of_other_providers"]) == 5
    await alpha.run("driver erase", name="Ann", anyway=True)
    await post(first)
    assert (await partner.send("GET", url)).status == 404
    withdrawn = {"published_cards", "ocpi_published"}  # the host must still hear that the card is gone
    assert await tables_that_mention(alpha, CARD) - withdrawn == {"bills"}


async def test_what_is_in_doubt_waits_for_a_person(alpha, partner, post, clock):
    await partner.call("PUT", "tariffs", "RECEIVER", "FR/PAR/T1", tariff())
    dearer = tariff(element("ENERGY", 0.5), last_updated=on(2))  # it is dated back
    await partner.call("PUT", "tariffs", "RECEIVER", "FR/PAR/T1", dearer)
    undated = {name: value for name, value in tariff(id="T9").items() if name != "last_updated"}
    assert (await partner.call("PUT", "tariffs", "RECEIVER", "FR/PAR/T9", undated)).status == 201
    foreign = cdr("foreign", start=on(6))
    foreign["cdr_token"] |= {"party_id": "XYZ"}
    by_app = {"uid": "DEALPC00000001", "type": "APP_USER"}  # as if a restore had lost its authorization
    await post(
        cdr("bare", tariffs=None),
        cdr("twin"),
        cdr("dear", 5, 6, start=on(4), tariffs=[dearer]),
        cdr("unasked", start=on(5), auth_method="COMMAND", cdr_token=by_app),
        foreign,
        cdr("late", start="2025-03-01T08:00:00Z", invoice_reference_id=MARCH),
    )
    assert await held(alpha) == {
        "TWIN": "the bill BARE@FR-PAR is for the same charging session",
        "DEAR": "the tariff that was quoted gives 4.00 EUR without VAT, not 5",
        "UNASKED": "its authid was never given for that user",
        "FOREIGN": "it has no authid, and its user is unknown",
        "LATE": "it has no authid, and is 375 days old",
    }
    assert await alpha.column("bill list", "gross", driver="Ann") == ["4.80"]

    async def is_alerted():
        return f"{MARCH} from PARTNER" in await alpha.column("alert list", "subject")

    await clock.jump(300)
    await until(is_alerted)
    await alpha.run("invoice accept", id=MARCH, bill=["DEAR@FR-PAR", "UNASKED@FR-PAR", "LATE@FR-PAR"])
    await post(credit_of(foreign), credit_of(cdr("twin")))
    assert await invoices(alpha) == [(MARCH, "20.40", "20.40", "accepted")]
    assert picked((await alpha.run("invoice show", id=MARCH))["totals"], "vat_percent", "vat") == [("20", "3.40")]
    assert sorted(await alpha.column("bill list", "gross", driver="Ann")) == ["4.80", "4.80", "4.80", "6.00"]

    # What is held is judged again each day.
    await alpha.run("peer set", id="PARTNER", offline_cap="0")
    await post(cdr("capped", start=on(7)))
    assert await held(alpha) == {"CAPPED": "bills without an authid are over their cap"}
    await alpha.run("peer set", id="PARTNER", offline_cap="100")
    await clock.jump(86400 + 600)

    async def is_booked():
        return not await held(alpha)

    await until(is_booked)


async def test_a_correction_ends_the_same_in_any_order(alpha, post):
    orders = [*itertools.product((4, 5), itertools.permutations(range(3)))]  # at 5, the first bill is held
    for hour, (net, order) in enumerate(orders):
        common = {"start": on(9, hour), "invoice_reference_id": f"I-{hour}"}
        wrong = cdr(f"A{hour}", net, None, **common)
        story = wrong, credit_of(wrong), cdr(f"B{hour}", 2, 2.4, [("TIME", 60, 5)], **common)
        await post(*(story[step] for step in [*order, order[0]]))
    assert {each[1:] for each in await invoices(alpha)} == {("2.40", "2.40", "accepted")}
    standing = [b for b in await alpha.run("bill list", driver="Ann") if not (b["credits"] or b["credited_by"])]
    assert picked(standing, "gross", "energy_wh") == [("2.40", 5000)] * len(orders)


async def test_an_authorization_covers_one_reservation_and_one_charge(alpha, partner, post, clock):
    async def authorize():
        return (await partner.call("POST", "tokens", "SENDER", f"{CARD}/authorize")).data["authorization_reference"]

    def asked(name, at, **fields):
        return cdr(name, start=at, auth_method="AUTH_REQUEST", **fields)

    first, reference = clock.stamp(), await authorize()
    await clock.jump(1800)
    second, _ = clock.stamp(), await authorize()
    short = {"periods": [("TIME", 10, 10)]}
    reserved = {
        "periods": [("RESERVATION_TIME", 5, 0)],
        "tariffs": [tariff(element("FLAT", 4, reservation="RESERVATION"))],
    }
    await post(
        asked("by-time", second, **short),
        asked("reserved", first, authorization_reference=reference, **reserved),
        asked("charged", first, authorization_reference=reference.upper(), **short),
        asked("again", clock.stamp(15), authorization_reference=reference, **short),
    )
    assert await held(alpha) == {"AGAIN": "its authid covers another bill"}

    await alpha.run("peer set", id="PARTNER", offline_cap="0", whitelist=True)
    await until(lambda: any(each.body["whitelist"] == "ALLOWED" for each in partner.asked("PUT", "tokens")))
    await clock.jump(7200)
    await post(cdr("listed", start=clock.stamp(60)))
    assert await alpha.column("bill list", "gross", driver="Ann") == ["4.80"] * 4


async def test_cdrs_are_pulled_and_reconciled(alpha, partner, post, clock):
    good, wrong, lost = cdr("good", gross=None), cdr("wrong", 9, start=on(2)), cdr("lost", start=on(3))
    await post(good, lost)
    listed = [good, wrong, cdr("pulled", start=on(4)), cdr("twin", start=on(4))]
    partner.lists["cdrs"] = [{"id": "broken"}, *(each | {"last_updated": clock.stamp()} for each in listed)]
    await clock.jump(3600)

    async def is_pulled():
        return len(await held(alpha)) == 2

    await until(is_pulled)
    partner.lists["cdrs"][0] = cdr("missed", start=on(5))
    assert picked(await alpha.run("peer reconcile", id="PARTNER"), "billid", "kind") == [
        ("WRONG@FR-PAR", "disputed"),
        ("LOST@FR-PAR", "unknown-to-peer"),
        ("TWIN@FR-PAR", "disputed"),
        ("MISSED@FR-PAR", "not-invoiced"),
    ]


async def test_fields_that_no_price_rests_on_may_be_missing_or_wrong(alpha, partner, post):
    plain = {name: value for name, value in tariff().items() if name in ("id", "currency", "elements")}
    flaws = [
        dict.fromkeys(("session_id", "authorization_reference", "credit_reference_id", "invoice_reference_id"), ""),
        dict.fromkeys(("last_updated", "total_time", "auth_method", "charging_periods")),
        {"cdr_location": {"id": "L" * 40, "city": "Lille", "coordinates": {}, "connector_id": 1}, "meter_id": 7},
        {"cdr_location": None, "total_energy_cost": 4.0, "session_id": "s" * 40, "auth_method": "OTHER"},
        {"cdr_token": {"uid": CARD}, "tariffs": [plain], "signed_data": {}},
        {"periods": [("TIME", 60, 10, {"tariff_id": ""})]},
        {"charging_periods": [{"dimensions": [{"type": "ENERGY"}]}]},
        {"net": 0, "gross": None, "tariffs": None},
        {"currency": "sek", "tariffs": [tariff(currency="SEK")]},
    ]
    sent = [cdr(f"F{hour}", start=on(2, hour), **each) for hour, each in enumerate(flaws)]
    await post(*sent, sent[0] | {"remark": "a repeat", "tariffs": [tariff(last_updated=on(9))]})
    assert sorted(await alpha.column("bill list", "gross", driver="Ann")) == ["0.00", *["4.80"] * 8]

    await post(cdr("unreadable", start=on(3), tariffs=[tariff(element("CO2", 1))]), credit_of(sent[0]))
    assert await held(alpha) == {"UNREADABLE": "we have no tariff by which to check its price"}
    assert (await alpha.run("invoice show", id=MARCH))["bills"][-1]["energy_wh"] == -10000
    refused = await partner.call("POST", "cdrs", "RECEIVER", body=cdr("vague", total_cost=None))
    assert (refused.code, "total_cost" in refused.message) == (2001, True)


async def test_a_driver_pays_once_and_no_more_than_was_published(alpha, partner, new_partner, post, clock):
    await partner.call("PUT", "tariffs", "RECEIVER", "FR/PAR/T1", tariff())
    await post(cdr("taxed", gross=None, start=on(2), tariffs=[tariff(element("ENERGY", 0.4, vat=35))]))
    by_card = tariff(element("ENERGY", 0.5), id="T2", type="AD_HOC_PAYMENT")
    await partner.call("PUT", "tariffs", "RECEIVER", "FR/PAR/T2", by_card)
    plug = {"id": "1", "standard": "IEC_62196_T2", "format": "SOCKET", "power_type": "AC_3_PHASE", "max_voltage": 230}
    plug |= PARTY | {"max_amperage": 16, "tariff_ids": ["T1", "T2"]}
    evses = [PARTY | {"uid": "7", "status": "AVAILABLE", "connectors": [plug]}]
    place = PARTY | PLACE | {"publish": True, "time_zone": "Europe/Paris", "evses": evses}
    assert (await partner.call("PUT", "locations", "RECEIVER", "FR/PAR/L1", place)).code == 1000
    await post(cdr("ad-hoc", 5, 6, [("TIME", 60, 10, {"tariff_id": "T2"})], on(6), tariffs=[by_card]))
    await partner.call("DELETE", "tariffs", "RECEIVER", "FR/PAR/T1")
    await clock.jump(120)
    await post(cdr("bare", start=on(3), tariffs=None), cdr("after", start=clock.stamp(1), tariffs=None))

    hub = await new_partner("HUB", parties=["BE*ONE CPO", "BE*TWO CPO"])
    await alpha.run("peer set", id="HUB", offline_cap="100")
    for party, day in ("ONE", 3), ("TWO", 4):  # the first has reached us by another way
        sent = cdr("bare", start=on(day), country_code="BE", party_id=party)
        assert (await hub.call("POST", "cdrs", "RECEIVER", body=sent)).code == 1000
    twice = "the bill BARE@FR-PAR is for the same charging session"
    assert await held(alpha, "BE-ONE-2026-03-EUR") == {"BARE@BE-ONE": twice}

    # Whoever accepts a price has not thereby accepted a second bill.
    await post(*(cdr(name, 5, 6, start=on(5), invoice_reference_id="I-1") for name in "AB"))
    await alpha.run("invoice accept", id="I-1")
    assert await held(alpha, "I-1") == {"B": "the bill A@FR-PAR is for the same charging session"}
    assert await held(alpha) == {
        "TAXED": "the tariff that was quoted gives 4.80 EUR with VAT, not 5.40",
        "AD-HOC": "the tariff that was quoted gives 4.00 EUR without VAT, not 5",
        "AFTER": "we have no tariff by which to check its price",
    }
    assert sorted(await alpha.column("bill list", "gross", driver="Ann")) == ["4.80", "4.80", "6.00"]


async def test_a_held_cdr_is_read_and_rejected_and_stays_so(alpha, post, stack):
    strange, dear = cdr("x/1", remark=f"card {CARD.lower()}"), cdr("dear", 5, 6, start=on(2))
    strange["cdr_token"] |= {"party_id": "XYZ"}
    await post(strange, dear)
    assert json.loads(await alpha.download("invoice cdr", id=MARCH, bill="X/1@FR-PAR")) == strange

    async def signed_in(role):
        stack.push_async_callback((visitor := Visitor(alpha)).http.close)
        await alpha.run("user add", name=role, role=role)
        await visitor.get((await alpha.run("user link", name=role))["link"])
        await visitor.get("/password")
        return visitor

    viewer, admin = await signed_in("viewer"), await signed_in("admin")
    (link,) = [each for each in (await viewer.get("/invoices/1")).links if "X" in each.partition("/cdr")[2]]
    saved = await viewer.get(link)
    assert ("Lille" in saved.text, CARD in saved.text.upper()) == (True, False)
    form = (await admin.post("/do/invoice.reject?id=1", step="review", bill="X/1@FR-PAR")).form
    await admin.post("/do/invoice.reject?id=1", **form, step="confirm")
    assert [*await held(alpha)] == ["DEAR"]
    await alpha.run("invoice reject", id=MARCH)
    assert await invoices(alpha) == [(MARCH, "10.80", "0.00", "rejected")]
    assert "ask for a credit" in (await admin.get("/invoices/1")).text

    await alpha.run("peer set", id="PARTNER", offline_cap="0")
    await post(cdr("capped", start=on(3)))
    await alpha.run("invoice reject", id=MARCH)
    await alpha.run("peer set", id="PARTNER", offline_cap="100")
    await post(dear, cdr("near", start=on(3)), credit_of(strange))
    assert await invoices(alpha) == [(MARCH, "15.60", "4.80", "accepted")]
    await alpha.run("invoice accept", id=MARCH, bill=["DEAR@FR-PAR"])
    assert picked((await alpha.run("invoice show", id=MARCH))["rejected"], "billid") == [("CAPPED@FR-PAR",)]
    (resold, _) = await alpha.run("bill list", driver="Ann")
    assert json.loads(await alpha.download("bill cdr", id=resold["id"])) == dear
