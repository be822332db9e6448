import pytest

from csms.roaming.ocpi.cpo.locations import evse_at, place_of
from csms.roaming.ocpi.cpo.locations.mapping import evse_of, hours_of
from csms.roaming.ocpi.cpo.locations.stored import EvseFacts
from tests.support.clients.visitor import Visitor
from tests.support.clients.wire import agree
from tests.support.provider import PASSWORD, Refused, upload
from tests.support.sample_data.partner_objects import push_token, token
from tests.support.waiting import until

BERLIN = {"public": True, "address": "Hofweg 1", "city": "Berlin", "latitude": "52,520", "longitude": 13.405}
WALLBOX = EvseFacts(7, 2, 1, True, None, "CP0", "free", [1], None, {}, False, None, None, 32, 3, 3, 230, *[False] * 3)


@pytest.mark.parametrize(
    ("facts", "connectors"),
    [
        ({}, ["1 IEC_62196_T2 SOCKET AC_3_PHASE 230 32 None"]),
        ({"phases": 1, "reported_plugs": {"1": "type2-cable"}}, ["1 IEC_62196_T2 CABLE AC_1_PHASE 230 32 None"]),
        ({"plug": "schuko", "reported_plugs": {"1": "type2"}}, ["1 DOMESTIC_F SOCKET AC_1_PHASE 230 16 None"]),
        ({"phases": 1, "site_volts": 133}, ["1 IEC_62196_T2 SOCKET AC_1_PHASE 230 32 None"]),
        ({"is_dc": True, "dc_watts": 150e3, "dc_volts": 920}, ["1 IEC_62196_T2_COMBO CABLE DC 920 164 150000"]),
        (
            {"is_dc": True, "dc_watts": 50e3, "plug": "chademo+ccs", "connector_numbers": []},
            ["1 CHADEMO CABLE DC 500 100 50000", "2 IEC_62196_T2_COMBO CABLE DC 500 100 50000"],
        ),
    ],
)
def test_connectors(facts, connectors):
    found = evse_of(WALLBOX._replace(**facts)).connectors
    assert [" ".join(str(value) for _, value in [*each][:7]) for each in found] == connectors


def test_opening_hours():
    hours = hours_of(["sun 22:00-02:00", "mon 01:00-09:00", "sat 20:00-00:00"]).as_json()
    spans = [tuple(each.values()) for each in hours["regular_hours"]]
    assert spans == [(1, "00:00", "09:00"), (6, "20:00", "23:59"), (7, "22:00", "23:59")]
    assert hours_of(["mon-fri", "sat,sun"]).as_json() == {"twentyfourseven": True}
    assert hours_of([]) is None


async def test_the_life_of_a_public_site(alpha, partner, new_partner, wire, clock):
    async def listed(reader=partner):
        found = (await reader.call("GET", "locations", "SENDER")).data
        return {f"{each['name']} {evse['uid']}": evse["status"] for each in found for evse in each["evses"]}

    def patches():
        return [(each.path, each.body["status"], len(each.body)) for each in partner.asked("PATCH", "locations")]

    def answer(action, payload):
        if action != "GetVariables":
            return agree(action, payload)
        (asked,) = payload["getVariableData"]
        value = {"ConnectorType": "cType2", "SupplyPhases": "1", "Available": "true"}.get(asked["variable"]["name"])
        result = {"attributeStatus": "Accepted", "attributeValue": value} if value else {"attributeStatus": "Rejected"}
        return 3, {"getVariableResult": [asked | result]}

    async def report(status):
        where = {"evseId": 1, "connectorId": 1, "timestamp": clock.stamp()}
        await charger.call("StatusNotification", where | {"connectorStatus": status})

    await alpha.yard(2)
    await alpha.run("site add", name="garage")
    assert await listed() == {}
    assert await evse_at(alpha.db, "1", "1-1") is None
    private = (await place_of(alpha.db, 1)).as_cdr_location()
    assert (private.address, private.country, private.evse_uid, private.evse_id) == ("yard", "DEU", "1-1", "DE*ALP*EF1")
    with pytest.raises(Refused, match=r"a public site needs --city, --longitude$"):
        await alpha.run("site set", name="yard", public=True, address="Hofweg 1", latitude=0)

    site = await alpha.run("site set", name="yard", **BERLIN)
    assert site["publication"] == "it is published to PARTNER as location 1; connectors: 2"
    (put,) = await until(lambda: partner.asked("PUT", "locations"))
    assert (put.path, put.body["coordinates"]) == ("DE/ALP/1", {"latitude": "52.520000", "longitude": "13.405000"})
    assert await listed() == {"yard 1-1": "PLANNED", "yard 1-2": "PLANNED"}
    assert (await evse_at(alpha.db, "1", "1-2")).ocpp_id == "CP1"
    assert [await evse_at(alpha.db, "2", uid) for uid in ("1-2", "2-2", "x", None)] == [None] * 4
    with pytest.raises(Refused, match="a public site needs --latitude"):
        await alpha.run("site set", name="yard", latitude="")

    charger = await wire(version="2.0.1", answer=answer)
    await report("Available")
    await until(lambda: partner.asked("PUT", "locations")[-1].body["evses"][0]["connectors"][0]["format"], "CABLE")
    evse = (await partner.call("GET", "locations", "SENDER", "1/1-1")).data
    assert (evse["status"], evse["physical_reference"]) == ("AVAILABLE", "CP0")
    assert evse["capabilities"] == ["RFID_READER", "REMOTE_START_STOP_CAPABLE", "RESERVABLE"]
    connector = (await partner.call("GET", "locations", "SENDER", "1/1-1/1")).data
    assert (connector["power_type"], connector["tariff_ids"]) == ("AC_1_PHASE", ["FREE"])

    partner.requests.clear()
    for status in ("Occupied", "Faulted", "Reserved"):
        await report(status)
        await clock.sleep(2)
    await charger.drop()
    await clock.sleep(2)
    assert patches() == [("DE/ALP/1/1-1", status, 2) for status in ("CHARGING", "OUTOFORDER", "RESERVED", "UNKNOWN")]
    assert not partner.asked("PUT", "locations")

    await alpha.run("charger set", id="CP0", evse_id="dealpe100")
    with pytest.raises(Refused, match="kept for another connector"):
        await alpha.run("charger set", id="CP1", evse_id="DE*ALP*E1*00")
    await alpha.run("charger replace", id="CP0", new="CP2", password=PASSWORD)
    await alpha.run("charger set", id="CP1", site="garage")
    await alpha.run("site set", name="yard", rename="court")
    await until(listed, {"court 1-1": "REMOVED", "court 1-2": "REMOVED", "court 1-4": "PLANNED"})
    evses = (await partner.call("GET", "locations", "SENDER", "1")).data["evses"]
    assert [each.get("evse_id") for each in evses] == ["DE*ALP*E100", None, None]
    assert (await place_of(alpha.db, 2, site_id=1)).evse.uid == "1-2"

    await alpha.run("site set", name="garage", **BERLIN)
    await alpha.run("site set", name="court", public=False, address="Secret 2")
    await until(listed, {f"court 1-{n}": "REMOVED" for n in (1, 2, 4)} | {"garage 2-2": "PLANNED"})
    assert "Secret" not in str(partner.requests)
    assert await listed(await new_partner("LATER", parties=["FR*LAT EMSP"])) == {"garage 2-2": "PLANNED"}

    await alpha.run("group add", name="ambulances")
    await alpha.run("bay add", charger="CP1", group=["ambulances"])
    await clock.sleep(2)
    assert (await listed())["garage 2-2"] == "REMOVED"
    assert await evse_at(alpha.db, "2", "2-2") is None


async def test_power_is_what_the_fuses_allow_and_the_id_is_on_the_label(alpha, partner, stack):
    async def labels():
        return (await alpha.download("charger print")).decode()

    await alpha.yard(2, limit_amps=100)
    await alpha.run("circuit add", site="yard", name="cellar", limit_amps=20)
    await alpha.run("circuit add", site="yard", name="row", parent="cellar", limit_amps=32)
    await alpha.run("charger set", id="CP0", circuit="row")
    await alpha.run("charger set", id="CP1", dc_kw=150, evse_id="DE*ALP*E7")
    assert (await place_of(alpha.db, 1)).connector.max_amperage == 20
    assert (await place_of(alpha.db, 2)).connector.max_electric_power == 63_480  # 100 A, 3 phases, 230 V, 92 %
    assert "DE*ALP" not in await labels()
    assert "make a site public" in str((await alpha.run("peer check", id="PARTNER"))["advice"])

    site = await alpha.run("site set", name="yard", **BERLIN | {"longitude": "\N{MINUS SIGN}3,7"})
    assert site["longitude"] == -3.7
    assert "DE*ALP*EF1" in await labels()
    stack.push_async_callback((guest := Visitor(alpha)).http.close)
    assert "DE*ALP*E7" in (await guest.get((await alpha.run("charger code", id="CP1"))[0]["url"])).text
    for code, charger in {"dealpef1": "CP0", "DE*ALP*E7": "CP1"}.items():
        assert (await alpha.run("roam quote", code=code, token="T0"))["charger"] == charger
    for code in ("DE*ALP*EF2", "FR*PAR*EF1"):
        with pytest.raises(Refused):
            await alpha.run("roam quote", code=code, token="T0")


async def test_who_is_let_in_where(alpha, partner, wire, clock):
    async def shown():
        return [each["publish"] for each in (await partner.call("GET", "locations", "SENDER")).data]

    partner.lists["tokens"] = [token(clock, "0A0B0C0D")]
    await push_token(partner, "0A0B0C0D")
    await alpha.yard()
    await alpha.run("site import", file=upload("Name;Public;Address;Town;Lat;Lon\nyard;yes;Hofweg 1;Ulm;48,401;9.987"))
    charger = await wire()
    await clock.sleep(5)
    assert await charger.authorize("0A0B0C0D") == "Accepted"

    charger.calls.clear()
    await alpha.run("site set", name="yard", public=False)
    await until(lambda: charger.sent("ClearCache"), seconds=10)
    assert await charger.authorize("0A0B0C0D") == "Invalid"
    await alpha.run("charger set", id="CP0", free=True)
    assert await charger.start("0A0B0C0D") == "Accepted"
    assert await alpha.db.fetchval("select peer_id is null from sessions")

    await alpha.run("owner add", name="elm")
    site = await alpha.run("site add", name="elm", owner="elm", **BERLIN)
    assert site["publication"] == "it is not published, because its owner takes no guests"
    await clock.sleep(2)
    assert await shown() == [False]
    await alpha.run("owner set", name="elm", guests=True)
    await until(shown, [False, True], seconds=5)
    assert (await partner.call("GET", "locations", "SENDER", "2")).data["owner"] == {"name": "elm"}
    await alpha.run("site remove", name="elm")
    await until(shown, [False, False], seconds=5)
