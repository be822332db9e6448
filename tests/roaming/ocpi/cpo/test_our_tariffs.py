from datetime import timedelta

from csms.roaming.ocpi.cpo.tariffs.offers import tariff_ids
from tests.support.provider import PUBLIC
from tests.support.waiting import until


async def test_a_peer_has_just_the_tariffs_that_apply_to_it(alpha, partner, new_partner, wire, clock):
    async def prices(peer=partner):
        tariffs = (await peer.call("GET", "tariffs", "SENDER")).data
        parts = {each["id"]: each["elements"][0]["price_components"][0] for each in tariffs}
        return {name: (part["type"], part["price"], part.get("vat")) for name, part in parts.items()}

    await alpha.yard(**PUBLIC)
    await wire()
    await alpha.run("tariff add", name="private", currency="EUR", per_kwh="0.10", vat="20")
    await alpha.run("site add", name="garage", tariff="private")
    await until(prices, {"FREE": ("FLAT", 0, None)})

    await alpha.run("tariff add", name="day", currency="EUR", per_kwh="0.25", vat="20")
    await alpha.run("site set", name="yard", tariff="day")
    await until(lambda: [each.path for each in partner.asked("DELETE", "tariffs")], ["DE/ALP/FREE"])
    assert await prices() == {"T2": ("ENERGY", 0.25, 20)}

    other = await new_partner("OTHER", parties=["BE*OTH EMSP"])
    await alpha.run("tariff add", name="friends", currency="EUR", per_kwh="0.20", vat="20")
    await alpha.run("tariff assign", name="friends", peer="OTHER")
    await alpha.run("provider set", vat_id="DE136695976")
    await alpha.run("peer set", id="OTHER", reverse_charge=True, vat_id="BE0403019261")
    await until(lambda: prices(other), {"T3": ("ENERGY", 0.2, None)})

    change = clock.now().replace(microsecond=0) + timedelta(hours=2)
    await alpha.run("tariff set", name="day", per_kwh="0.30", **{"from": change.isoformat()})
    await until(prices, {"T2": ("ENERGY", 0.25, 20), "T4": ("ENERGY", 0.3, 20)})
    old, new = sorted((await partner.call("GET", "tariffs", "SENDER")).data, key=lambda each: each["id"])
    assert old["end_date_time"] == new["start_date_time"] == f"{change:%FT%T}Z"
    assert [*(await tariff_ids(alpha.db, 1, clock.now())).values()] == [["T2", "T4"]]
    await clock.jump(2 * 3600 + 60)
    await until(prices, {"T4": ("ENERGY", 0.3, 20)})
    assert {each.body["id"] for each in partner.asked("PUT", "tariffs")} == {"FREE", "T2", "T4"}
