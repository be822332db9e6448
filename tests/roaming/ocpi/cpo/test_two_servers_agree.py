"""Another fairamp prices our CDRs again, and holds none, whatever the kind of tariff."""

from datetime import timedelta

import pytest

from tests.support.provider import PUBLIC, upload
from tests.support.waiting import until

CARD = "04A1B2C3D4E5F6"
FEES = {"start_fee": "0.50", "per_hour": "1.20", "idle_per_hour": "6", "idle_after_minutes": 30}


@pytest.mark.slow
async def test_no_kind_of_tariff_is_held(linked, wire, clock):
    alpha, beta = linked
    await alpha.yard(**PUBLIC | {"timezone": "UTC"})
    await beta.run("provider set", vat="21")
    await beta.run("token add", id=CARD, driver="Ann")
    await alpha.run("peer set", id="BETA", credit_limit="1000000")
    await beta.run("peer set", id="ALPHA", offline_cap="1000")
    charger, names, meter = await wire(), iter("abcdefghij"), iter(range(0, 10**7, 10**5))

    async def offer(currency="EUR", **prices):
        await alpha.run("tariff add", name=(name := next(names)), currency=currency, vat="19", **prices)
        if "hourly" in prices:
            hours = (clock.now() + timedelta(hours=n) for n in range(-1, 5))
            rows = "".join(f"{at:%FT%H}:00Z,0.1234\n" for at in hours)
            await alpha.run("tariff import", name=name, file=upload("start,price\n" + rows))
        await alpha.run("site set", name="yard", tariff=name)
        return name

    async def cdr_of_a_charge(meanwhile=None):
        """10 kWh in an hour, a pause of 20 minutes, and 40 minutes idle. Returns the tariff's id and the totals."""

        async def is_known():
            ours = await alpha.db.fetchval("select max(id) from tariff_versions")
            query = "select true from ocpi_tariff_versions where tariff_id = $1"
            return await beta.db.fetchval(query, f"T{ours}" if ours else "FREE")

        await until(is_known)
        count, wh = await beta.db.fetchval("select count(*) from original_bills"), next(meter)
        await until(lambda: alpha.db.fetchval("select count(*) from partner_tokens"))
        began = clock.now() + timedelta(seconds=1)

        def after(minutes):
            return f"{began + timedelta(minutes=minutes):%FT%T}Z"

        assert await charger.start(CARD, wh, after(0)) == "Accepted"
        if meanwhile:
            await meanwhile
        await clock.jump(7200)
        for minutes, status in ((60, "SuspendedEVSE"), (80, "SuspendedEV"), (120, "Finishing")):
            await charger.report(wh + 10_000, at=after(minutes))
            said = {"connectorId": 1, "errorCode": "NoError", "status": status, "timestamp": after(minutes)}
            await charger.call("StatusNotification", said)
        await charger.stop(wh + 10_000, after(120))
        cdr = await until(lambda: beta.db.fetchval("select document from original_bills order by id offset $1", count))
        assert await beta.db.fetch("select reason from disputed_bills") == []
        return cdr["tariffs"][0]["id"].replace(cdr["id"], "own"), *cdr["total_cost"].values()

    assert await cdr_of_a_charge() == ("FREE", 0, 0)
    await offer(per_kwh="0.30", night_per_kwh="0.18", night=["mon-sun"], **FEES)
    assert await cdr_of_a_charge() == ("T1", 4.5, 5.36)  # 1.80 + 0.50 + 1.20 + 1.00
    await offer(per_kwh="0.05", hourly=True)
    assert await cdr_of_a_charge() == ("T2", 1.73, 2.06)
    name = await offer(per_kwh="0.40", priority_per_kwh=["0.10"])
    assert await cdr_of_a_charge(alpha.run("tariff set", name=name, per_kwh="0.20")) == ("T3", 4, 4.76)
    contract = await alpha.db.fetchval("select document->'cdr_token'->>'contract_id' from ocpi_sent_cdrs")
    await alpha.run("priority grant", token=f"BETA*{contract}", level="6.1")
    await until(
        lambda: beta.db.fetchval(
            "select true from ocpi_tariff_versions where tariff_id = 'T4' and document ? 'tariff_alt_text'"
        )
    )
    assert await cdr_of_a_charge() == ("T4", 3, 3.57)
    await offer("JPY", per_kwh="45.55", min_price="100")
    assert await cdr_of_a_charge() == ("T5", 456, 542)
    await alpha.run("provider set", vat_id="DE136695976")
    await alpha.run("peer set", id="BETA", reverse_charge=True, vat_id="NL004495445B01")
    await offer(per_kwh="0.30", max_price="2.50")
    assert await cdr_of_a_charge() == ("T6", 2.5, 2.5)
    assert await beta.column("bill list", "gross", driver="Ann") == [
        "3.03",
        "542",
        "3.57",
        "4.76",
        "2.06",
        "5.36",
        "0.00",
    ]
