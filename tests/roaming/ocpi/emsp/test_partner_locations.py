import math
import random

import pytest

from csms.common.errors import Conflict
from csms.roaming.ocpi.emsp.locations import find_evse, nearby, search_locations
from csms.roaming.ocpi.emsp.locations.search_keys import EARTH_RADIUS_M, boxes_around, codes_in
from csms.roaming.ocpi.objects.tokens import OcpiToken
from tests.support.sample_data import partner_objects
from tests.support.waiting import until

THEN = "2020-01-01T00:00:00Z"


def evse(uid, evse_id, status="AVAILABLE"):
    connectors = [partner_objects.connector(max_amperage=15.9, last_updated=THEN)]
    return partner_objects.evse(uid, evse_id, status, connectors=connectors, last_updated=THEN)


def location(name, latitude, longitude, *evses, **more):
    place = {"city": "Lyon", "coordinates": {"latitude": str(latitude), "longitude": str(longitude)}}
    return partner_objects.location(name, *evses or [evse("1", f"FR*PAR*E{name}")], last_updated=THEN, **place | more)


@pytest.mark.parametrize(
    "text",
    [
        "FR*PAR*E12*3",
        " fr par e12 3 ",
        "fr-par-e12-3",
        "https://pay.example/FR%2APAR%2AE12%2A3?lang=fr",
        "https://pay.example/start?evse=frpare123&x=1",
        "https://pay.example/evse-FR*PAR*E12*3.html",
    ],
)
def test_an_id_is_read_however_it_is_written(text):
    assert "FRPARE123" in codes_in(text)
    assert not codes_in(text) & {"FRPARE1", "FRPARE12", "1"}


def test_the_boxes_cover_the_circle():
    chance, angle = random.Random(1), 49_990 / EARTH_RADIUS_M
    for _ in range(500):
        latitude = chance.choice([89.9, -89.5, chance.uniform(-90, 90)])
        longitude = chance.choice([179.9, -180, chance.uniform(-180, 180)])
        start, bearing = math.radians(latitude), chance.uniform(0, math.tau)
        end = math.asin(math.sin(start) * math.cos(angle) + math.cos(start) * math.sin(angle) * math.cos(bearing))
        turn = math.atan2(
            math.sin(bearing) * math.sin(angle) * math.cos(start), math.cos(angle) - math.sin(start) * math.sin(end)
        )
        x, y = (longitude + math.degrees(turn) + 180) % 360 - 180, math.degrees(end)
        assert any(w <= x <= e and s <= y <= n for w, s, e, n in boxes_around(latitude, longitude, 50_000))


async def test_finding_a_peers_chargers(alpha, new_partner):
    async def ids(search, *given):
        return [each.location.id for each in await search(alpha.db, *given)]

    async def uid(code, *tokens):
        return (found := await find_evse(alpha.db, code, tokens)) and found.evse.uid

    ours = {"country_code": "DE", "party_id": "ALP", "type": "RFID", "issuer": "ALPHA", "last_updated": THEN}
    token = OcpiToken(uid="T0", contract_id="C0", valid=True, whitelist="NEVER", **ours)
    partner = await new_partner(registered=False)
    partner.lists["locations"] = [
        location("FAR", 45.9, 4.83, address="2 Route de Münster", city="Rillieux", postal_code="69 140"),
        location("NEAR", 45.76, 4.83, evse("A", "FR*PAR*E1*23"), evse("B", "FR*PAR*E12*3"), operator={}),
        location("HOME", 45.76, 4.83, publish=False, publish_allowed_to=[{"uid": "t0", "type": "RFID"}]),
        location("HIDDEN", 45.76, 4.83, publish=False, publish_allowed_to=[{}, {"type": "RFID"}]),
        location("FIJI", -16.8, 179.999, city="Taveuni"),
        location("LOST", "nan", "", address="3 Quai Bas", city="Lyons-la-Forêt"),
    ]
    await partner.register()
    await until(lambda: ids(nearby, 45.76, 4.84), ["NEAR", "FAR"])
    assert await ids(nearby, 45.76, 4.84, [token]) == ["NEAR", "HOME", "FAR"]
    (across,) = await nearby(alpha.db, -16.8, -179.999)
    assert round(across.distance_m) == 213
    assert await ids(search_locations, "lyon") == ["NEAR", "LOST"]
    for text in ("69140", "MUNSTER rill", "muenster", "route de münst"):
        assert await ids(search_locations, text) == ["FAR"]
    assert await ids(search_locations, "' & !:*") == []

    codes = "fr*par*e12*3", "FRPAREHOME", "FRPAREHIDDEN"
    assert [[await uid(code), await uid(code, token)] for code in codes] == [["B", "B"], [None, "1"], [None, None]]
    with pytest.raises(Conflict, match=r"several chargers have this id: FR\*PAR\*E1\*23 \(1 Rue Haute, Lyon\); "):
        await uid("FRPARE123")
    for path in ("NEAR/b", "far/1"):
        removal = {"status": "REMOVED", "last_updated": "2020-01-02T00:00:00Z"}
        assert (await partner.call("PATCH", "locations", "RECEIVER", f"FR/PAR/{path}", removal)).code == 1000
    assert (await uid("FRPARE123"), await ids(nearby, 45.76, 4.84)) == ("A", ["NEAR"])
    assert await alpha.column("peer locations", "connectors", id="PARTNER", limit=2) == [0, 1]
    for search, found in {"frparehidden": ["HIDDEN"], "taveu": ["FIJI"], "%": []}.items():
        assert await alpha.column("peer locations", "location", id="PARTNER", search=search) == found

    bare = evse("2", "FR*PAR*ENEW") | {"connectors": [{"id": "1", "standard": "CHADEMO", "format": "CABLE"}]}
    assert (await partner.call("PUT", "locations", "RECEIVER", "FR/PAR/FIJI/2", bare)).code == 1000
    assert await uid("FRPARENEW") == "2"

    copy = location("COPY", 1, 1, evse("C", "FR*PAR*E1*23"), party_id="XYZ")
    for name in ("HU1", "HU2"):
        hub = await new_partner(name, parties=[f"EU*{name} HUB"], interfaces=[("tokens", "RECEIVER")])
        assert (await hub.call("PUT", "locations", "RECEIVER", "FR/XYZ/COPY", copy)).code == 1000
    assert (await uid("FRPARE123"), await ids(nearby, 1, 1)) == ("A", ["COPY"])
    await alpha.run("peer suspend", id="PARTNER")
    assert (await uid("FRPAREFIJI"), await ids(nearby, 45.76, 4.84)) == (None, [])
