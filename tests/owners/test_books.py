import random
from decimal import Decimal

import pytest

from csms.billing.model import Bill, ResaleTerms
from csms.billing.settlements.sums import Charges, SettledBills, add_up
from tests.support.clients.visitor import Visitor
from tests.support.clients.wire import agree
from tests.support.money import charge, page_text, picked
from tests.support.pdfs import IBAN, attached_xml, pdf_text, xml_values
from tests.support.provider import PASSWORD, Refused, upload
from tests.support.sample_data.bank_files import camt, transfer
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until

NOVEMBER = "2026-11-03T10:00:00Z", "2026-11-03T12:00:00Z"


@pytest.fixture
def clock():
    return LoopClock("2026-11-30T12:00")


@pytest.fixture
async def elm(alpha):
    """The key of elm. The provider and oak have 20 % VAT and none; each has the charger and the card of its name."""
    await alpha.run("provider set", legal_name="Alpha AS", address="Road 1", country="NO", vat_id="NO1", vat="20")
    await alpha.run(
        "owner add", name="elm", legal_name="Elm Ltd", address="Elm 1", country="NO", vat_id="NO2", vat="20"
    )
    await alpha.run("owner add", name="oak")
    for owner in ("ALPHA", "elm", "oak"):
        vat = {"vat": "0"} if owner == "oak" else {}
        await alpha.run("tariff add", name=owner, owner=owner, currency="EUR", per_kwh="0.30", **vat)
        await alpha.run("site add", name=owner, owner=owner, tariff=owner)
        await alpha.run("charger add", id=owner, site=owner, password=PASSWORD)
        await alpha.run("token add", id=owner, driver=f"{owner}'s driver", owner=owner)
    return (await alpha.run("key add", name="k", role="admin", owner="elm"))["key"]


async def balances(alpha, **whose):
    found = await alpha.run("ledger balances", **whose)
    return {each["account"]: each["balance"] for each in found if Decimal(each["balance"])}


def test_a_settlement_sets_off_only_gross_amounts():
    rng = random.Random(1)
    for _ in range(300):
        nets = {kind: Decimal(rng.randint(-500, 9000)) / 100 for kind in ("own", "collected", "away")}
        share, rates = Decimal(rng.randint(0, 300)) / 10, [rng.choice([None, Decimal(7), Decimal(19)]) for _ in "ab"]
        bills = [SettledBills(kind, share, net) for kind, net in nets.items()]
        sums = add_up(bills, Charges(Decimal(5), Decimal(2), *rates), "EUR")
        service = (nets["own"] + nets["collected"]) * share / 100 + 7 + nets["away"]
        for found, net, rate in zip(
            (sums.invoiced_gross, sums.collected_gross), (service, nets["collected"]), rates, strict=True
        ):
            assert abs(found - net * (100 + (rate or 0)) / 100) <= Decimal("0.011")
        assert sums.balance == sums.collected_gross - sums.invoiced_gross


@pytest.mark.parametrize(
    ("owners_vat", "providers_vat", "net", "vat"),
    [(7, 20, 10, 7), (None, 20, 12, 0), (7, None, 11, 7), (None, None, 11, 0)],
)
def test_an_owners_driver_pays_what_a_peers_bill_costs_that_owner(owners_vat, providers_vat, net, vat):
    bill = Bill.model_construct(amount_excl_vat=Decimal(10), amount=Decimal(11))
    terms = ResaleTerms(None, owners_vat, bool(owners_vat), through_provider=True, providers_vat=providers_vat)
    assert (terms.net_of(bill), terms.vat_on(bill)) == (net, vat)


async def test_whose_card_works_where(alpha, elm, wire, stack):
    names = "ALPHA", "elm", "oak"

    def answer(action, payload):
        return (3, {"listVersion": 0}) if action == "GetLocalListVersion" else agree(action, payload)

    chargers = [await wire(name, answer=answer) for name in names]

    async def accepted():
        return [[card for card in names if await each.authorize(card) == "Accepted"] for each in chargers]

    assert await accepted() == [["ALPHA"], ["elm"], ["oak"]]
    with pytest.raises(Refused, match="not-at-this-site"):
        await alpha.run("reservation add", charger="elm", token="ALPHA")
    with pytest.raises(Refused):
        await alpha.run("session start", charger="elm", token="oak")
    stack.push_async_callback((phone := Visitor(alpha)).http.close)
    await phone.get((await alpha.run("driver link", name="elm's driver"))["link"])
    await phone.get("/me/")
    assert [(await phone.post(f"/me/charge?code={name}")).status for name in names] == [409, 303, 409]
    assert [len(each.sent("RemoteStartTransaction")) for each in chargers] == [0, 1, 0]
    await alpha.run("tariff add", name="plain", owner="oak", currency="EUR", per_kwh="0.30")  # others' VAT is no hint
    for owner in ("elm", "oak"):
        await alpha.run("owner set", name=owner, guests=True)
    assert await accepted() == [["ALPHA"], ["ALPHA", "elm"], ["ALPHA", "oak"]]

    await charge(chargers[2], "ALPHA", 10_000, *NOVEMBER)  # oak's tariff has no VAT, and the provider must charge it
    assert (await alpha.session())["flags"] == ["vat-differs"]
    assert await alpha.run("bill list") == []

    cleared = len(chargers[2].sent("ClearCache"))
    await alpha.run("owner set", name="oak", guests=False)
    await until(lambda: len(chargers[2].sent("ClearCache")) > cleared)
    with pytest.raises(Refused, match="only its own staff"):
        await alpha.run("priority grant", api_key=elm, token="elm", level="1")
    await alpha.run("priority grant", token="oak", level="1")
    assert await accepted() == [["ALPHA", "oak"], ["ALPHA", "elm", "oak"], ["oak"]]
    await alpha.run("charger set", id="elm", local_list=True)
    await until(lambda: chargers[1].sent("SendLocalList"))
    assert [entry["idTag"] for entry in chargers[1].sent("SendLocalList")[-1]["localAuthorizationList"]] == ["elm"]


async def test_two_months_of_settlements(alpha, beta, elm, wire, clock):
    await beta.yard(1, per_kwh="0.50")
    await alpha.pair(beta)
    at_elm, at_oak = await wire("elm"), await wire("oak")
    at_beta = await type(at_elm)(beta, "CP0", "1.6").connect()
    assert [await at_elm.authorize("BETA*T0"), await at_beta.authorize("ALPHA*elm")] == ["Invalid", "Blocked"]
    with pytest.raises(Refused):
        await alpha.run("owner set", api_key=elm, name="elm", share="0")
    await alpha.run("owner set", name="elm", share="10", fee="5", fee_per_charger="2", roaming=True, guests=True)
    await charge(at_elm, "elm", 10_000, *NOVEMBER)
    await charge(at_elm, "BETA*T0", 50_000, "2026-11-30T08:00:00Z", "2026-11-30T11:59:00Z")
    await at_beta.start("ALPHA*elm", at="2026-11-30T11:57:00Z")
    await clock.sleep(130)
    await at_beta.stop(3000, at="2026-11-30T12:02:00Z")
    await at_beta.drop()
    await until(lambda: alpha.column("bill list", "gross", api_key=elm), ["1.20", "3.60"])
    await alpha.run("token add", id="nobodys", owner="oak")
    await charge(at_oak, "nobodys", 1000, *NOVEMBER)

    await clock.jump(86_400)
    closed = await alpha.run("month close", month="2026-11")
    assert [(each["owner"], each["reason"][:30]) for each in closed["not_closed"]] == [
        ("oak", "1 of its charging sessions can")
    ]
    assert picked(await alpha.run("month list"), "owner", "state") == [("ALPHA", "closed"), ("elm", "closed")]
    assert (await alpha.run("month show", month="2026-11"))["not_closed"] == ["oak"]
    with pytest.raises(Refused, match="oak: 1 of its"):
        await alpha.run("month close", month="2026-11")
    await alpha.run("token add", id="late", driver="Late", owner="oak")
    await charge(at_oak, "late", 1000, "2026-11-30T13:00:00Z", "2026-11-30T15:00:00Z")
    assert await alpha.column("bill list", "month", owner="oak") == ["2026-11"]

    (listed,) = await alpha.run("settlement list", api_key=elm)
    first = await alpha.run("settlement show", api_key=elm, id=listed["id"])
    sums = "revenue", "collected_gross", "share", "charger_fees", "roaming", "invoiced_gross", "balance", "payer"
    assert picked([first], *sums) == [("18.00", "18.00", "1.80", "2.00", "1.00", "11.76", "6.24", "operator")]
    assert picked(first["chargers"], "charger", "kwh", "uptime_percent") == [("elm", "60.000", 100)]
    assert "Alpha AS pays €6.24 to Elm Ltd." in await page_text(alpha, f"/settlements/{first['id']}/page")
    assert await alpha.column("driver list", "name", owner="ALPHA") == ["ALPHA's driver"]
    assert (await alpha.run("settlement pay", id=first["id"]))["unpaid"] == "0.00"
    with pytest.raises(Refused, match="nothing is unpaid"):
        await alpha.run("settlement pay", id=first["id"])

    # The correction gives back the share that was taken, whatever the share is now.
    await alpha.run("owner set", name="elm", share="50")
    await alpha.run("session correct", api_key=elm, id=2, kwh="40")
    await clock.jump(31 * 86_400)
    assert (await alpha.run("month close", api_key=elm, month="2026-12"))["settlements_issued"] == 1
    assert (await alpha.run("month show", month="2026-12"))["not_closed"] == ["oak", "ALPHA"]
    second = await alpha.run("settlement show", id=first["id"] + 1)
    assert picked([second], *sums) == [("-3.00", "-3.60", "-0.30", "2.00", "0.00", "8.04", "-11.64", "owner")]
    assert Decimal(second["share_percent"]) == 10
    assert await alpha.run("settlement show", id=first["id"]) == first | {"unpaid": "0.00"}
    assert await balances(alpha, api_key=elm) == {
        "bank": "6.24",
        "driver-receivable": "4.80",
        "fee-cost": "15.50",
        "revenue": "-15.00",
        "roaming-cost": "1.00",
        "roaming-revenue": "-1.00",
        "settlements": "-11.64",
        "vat-charged": "-3.20",
        "vat-paid": "3.30",
    }
    ours = await balances(alpha)
    assert picked([ours], "driver-receivable", "fee-revenue", "site-cost", "revenue", "vat-paid") == [
        ("11.64", "-15.50", "12.00", "-12.00", "2.60")
    ]
    await alpha.run("settlement pay", id=second["id"])
    assert "driver-receivable" not in await balances(alpha)

    await alpha.run("owner add", name="new")
    with pytest.raises(Refused, match="closed already"):
        await alpha.run("month close", month="2026-11", owner="new")


class TestWithMail:
    @pytest.fixture
    async def settings_of_alpha(self, inbox, loans):
        return await inbox.settings(loans)

    async def test_settlements_in_two_currencies_are_mailed_and_paid_through_the_bank(self, alpha, elm, wire, inbox):
        async def imported(*entries):
            return [*(await alpha.run("bank import", file=upload(camt(entries)))).values()]

        async def unpaid():
            return picked(await alpha.run("settlement list", api_key=elm), "currency", "balance", "unpaid")

        await alpha.run("provider set", iban=IBAN)
        await alpha.run("tariff add", name="francs", owner="elm", currency="CHF", per_kwh="0.50")
        await alpha.run("site add", name="alp", owner="elm", tariff="francs")
        await alpha.run("charger add", id="alp", site="alp", password=PASSWORD)
        terms = {"share": "10", "fee": "5", "fee_currency": "EUR", "email": "elm@example.org"}
        await alpha.run("owner set", name="elm", guests=True, **terms)
        await charge(await wire("elm"), "ALPHA", 40_000, *NOVEMBER)
        await charge(await wire("alp"), "elm", 20_000, *NOVEMBER)
        await alpha.clock.jump(86_400)
        await alpha.run("month close", month="2026-11", owner="ALPHA")
        await alpha.run("month close", month="2026-11")
        # 12.00 are collected, less 1.20 and 5.00; in francs there is only the share of 10.00. Each has 20 % VAT.
        assert await unpaid() == [("EUR", "6.96", "6.96"), ("CHF", "-1.20", "1.20")]
        assert "It is for November 2026" in (await inbox.take()).get_body().get_content()
        assert "Period 1 Nov 2026 \N{EN DASH} 30 Nov 2026" in pdf_text(await alpha.download("invoice print", id=2))

        assert await imported(transfer("14.40", "for the car", day="2026-12-01")) == [0, 1, 0]
        (entry,) = await alpha.run("bank list")
        assert not any(each["payment"] for each in entry["suggestions"])  # a set-off of as much was not a transfer
        assert await imported(transfer("-6.96", "ELM-202611-EUR", day="2026-12-01")) == [1, 0, 0]
        assert await imported(transfer("1.20", "ELM-202611-CHF", day="2026-12-01", currency="CHF")) == [1, 0, 0]
        assert await unpaid() == [("EUR", "6.96", "0.00"), ("CHF", "-1.20", "0.00")]
        with pytest.raises(Refused, match="has booked this amount already"):
            await alpha.run("settlement pay", id=2, amount="6.96")

        # 10.80 are taken back, and the invoice is for 5.00 less 0.90, with VAT.
        await alpha.run("session correct", id=1, kwh="10")
        await alpha.clock.jump(31 * 86_400)
        await alpha.run("month close", month="2026-12", owner="elm")
        assert (await unpaid())[0] == ("EUR", "-15.72", "15.72")
        pdf = await alpha.download("settlement print", id=3, invoice=True)
        assert "Total €4.92 Correction of an earlier settlement €10.80 To pay €15.72" in pdf_text(pdf)
        assert xml_values(attached_xml(pdf), "DuePayableAmount") == ["15.72"]
        assert "Elm Ltd" not in await alpha.column("reminder list", "driver")
        assert await imported(transfer("15.72", "Invoice ALPHA-000004", day="2027-01-01")) == [1, 0, 0]
        assert (await unpaid())[0] == ("EUR", "-15.72", "0.00")
