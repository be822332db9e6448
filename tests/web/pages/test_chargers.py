import aiohttp
import pytest

from chargepoint_sim.car import Car
from csms.admin_modules import OPERATIONS
from csms.common.text import MAX_FILE_BYTES
from csms.fleet.targets import ChargerReply
from csms.web.pages.chargers import commands, service
from tests.support.provider import Refused
from tests.support.waiting import until

UNREADABLE = {"Content-Type": "multipart/form-data"}


async def send(visitor, command, **fields):
    page = await visitor.post(f"/do/{command}", **fields)
    assert "Accepted" not in page.text
    return page


async def upload(visitor, content, name="fw.bin"):
    form = aiohttp.FormData({"csrf": visitor.csrf})
    form.add_field("file", content, filename=name)
    return await visitor.request("POST", "/firmware", data=form)


async def test_a_chargers_answers_are_plain_sentences(alpha, simulated, version, user):
    await alpha.yard()
    visitor = await user()
    assert "It is offline, so nothing was sent." in (await send(visitor, "charger.reset", id="CP0")).text
    async with simulated(version=version).connected():
        for command, fields, sentence in [
            ("charger.unlock", {}, "It has unlocked the cable."),
            ("charger.get-config", {}, "HeartbeatInterval"),
            ("charger.set-config", {"key": "No.Such", "value": "1"}, "It refused;"),
            ("charger.schedule", {}, "It has answered."),
            ("charger.roots", {}, "It holds no root certificate."),
            ("charger.reset", {"daily": "03:00"}, "The restart is planned for"),
            ("charger.reset", {}, "It is restarting."),
        ]:
            assert sentence in (await send(visitor, command, id="CP0", **fields)).text, command
    refused = await send(visitor, "charger.unlock", id="CP0", connector="0")
    assert [attributes["name"] for _, attributes in refused.tags if "aria-invalid" in attributes] == ["connector"]


def test_every_command_to_a_charger_has_its_answer_in_plain_words():
    paths = {f"/do/{each.command.replace(' ', '.')}" for each in OPERATIONS if each.returns == list[ChargerReply]}
    assert {"/do/charger.reset"} < paths <= {route.path for route in commands.ROUTES}


async def test_a_refusal_and_a_fault_say_what_they_mean(alpha, wire, user):
    await alpha.yard()
    charger, visitor = await wire(answer=lambda *_: (3, {"status": "Rejected"})), await user()
    page = await send(visitor, "session.start", charger="CP0", token="T0", connector="1")
    assert "It refused; check that the connector is free" in page.text
    assert "RemoteStart" not in page.text
    await alpha.run("token block", id="T0")
    assert "The card is refused: blocked." in (await send(visitor, "session.start", charger="CP0", token="T0")).text
    fault = {"connectorId": 1, "status": "Faulted", "errorCode": "GroundFailure", "vendorErrorCode": "E17"}
    await charger.call("StatusNotification", fault)
    text = (await visitor.get("/chargers/CP0")).text
    assert text.count("Current is leaking to earth.") == text.count("Its own words: “E17”") == 2  # now, and in the list
    assert ("GroundFailure" in text, "Start charging" in text) == (False, False)
    await charger.call("StatusNotification", {"connectorId": 1, "status": "Available", "errorCode": "NoError"})
    await charger.call("StatusNotification", {"connectorId": 0, "status": "Faulted", "errorCode": "HighTemperature"})
    assert await alpha.column("charger connectors", "activity", id="CP0") == ["faulty"]
    assert "It reports a fault It is too hot." in (await visitor.get("/chargers/CP0")).text


async def test_each_connector_tells_what_is_happening(alpha, simulated, version, user):
    async def shows(activity):
        await until(lambda: alpha.column("charger connectors", "activity", id="CP0"), [activity])
        return (await visitor.get("/chargers/CP0")).text

    await alpha.yard(limit_amps=32)
    visitor, viewer = await user(), await user("viewer", role="viewer")
    async with (charger := simulated(version=version)).connected():
        assert "Reserve" in await shows("free")
        await alpha.run("reservation add", charger="CP0", token="T0")
        assert "Kept for the card T0" in await shows("reserved")
        await send(visitor, "reservation.cancel", id="1")
        await alpha.tell("disable")
        assert "It is out of service" in await shows("out-of-service")
        await alpha.tell("enable")
        await charger.plug_in(Car(), "T0")
        assert "Stop charging" in await shows("charging")
        seen = (await viewer.get("/chargers/CP0")).text
        assert ("Driver 0" in seen, "Stop charging" in seen) == (True, False)
        await alpha.run("site set", name="yard", reserve_amps=30)
        await shows("waiting")
    assert "This car was charging when the connection was lost." in await shows("unknown")
    assert await alpha.column("charger connectors", "power_w", id="CP0") == [None]


async def test_every_operation_on_a_charger_is_offered_and_a_new_one_needs_no_group(alpha, user, monkeypatch):
    await alpha.yard()
    visitor = await user()
    links = [link for path in ("/chargers/CP0", "/chargers/CP0/service") for link in (await visitor.get(path)).links]
    offered = {link[4:].partition("?")[0].replace(".", " ") for link in links if link.startswith("/do/charger.")}
    left = {each.command.removeprefix("charger ") for each in OPERATIONS if each.command.startswith("charger ")}
    left -= {command.removeprefix("charger ") for command in offered}
    shown = {"show", "connectors", "log", "events", "test", "test-result"}
    assert left == {"add", "adopt", "import", "list", "attempts", "uptime", *shown}
    assert "/chargers/CP0/test" in links
    monkeypatch.setattr(service, "_GROUPS", service._GROUPS[1:])
    assert "Restart" in (await visitor.get("/chargers/CP0/service")).text.partition("Other commands")[2]


async def test_a_chargers_test_is_followed_on_a_page(alpha, simulated, user, clock):
    await alpha.yard(limit_amps=32)
    visitor = await user()
    assert "It has not been tested" in (await visitor.get("/chargers/CP0/test")).text
    async with (charger := simulated(meter_seconds=10)).connected():
        await charger.plug_in(Car(), "T0")
        await until(lambda: alpha.column("charger connectors", "limit_amps", id="CP0"), [32])
        assert (await visitor.post("/do/charger.test", id="CP0")).headers["Location"] == "/chargers/CP0/test"
        await clock.sleep(20)
        text = (await visitor.get("/chargers/CP0/test")).text
    assert ("Started today" in text, "Start a test" in text) == (True, False)


async def test_a_log_is_only_an_attachment_and_never_passes_for_firmware(alpha, wire, user):
    await alpha.yard(2)
    charger, visitor = await wire(answer=lambda *_: (3, {"fileName": "log"})), await user()
    await upload(visitor, b"firmware")
    for name in ("log.html", "1", "fw.bin"):
        await alpha.tell("get-log")
        await alpha.http.put(charger.sent("GetDiagnostics")[-1]["location"] + name, data="<script>go()</script>")
    link = [link for link in (await visitor.get("/chargers/CP0")).links if "/log?" in link][-1]
    log = await visitor.get(link)
    assert (log.html, log.headers["Content-Type"]) == ("<script>go()</script>", "application/octet-stream")
    assert log.headers["Content-Disposition"] == 'attachment; filename="log.html"'
    assert (await visitor.get(link.replace("CP0", "CP1"))).status == 404
    assert (await (await user("viewer", role="viewer")).get(link)).status == 403

    assert await alpha.download("file get", name="1") == b"firmware"
    await alpha.run("charger update-firmware", site="yard", file="fw.bin")
    assert await alpha.column("job list", "file", kind="firmware") == [1, 1]
    with pytest.raises(Refused, match="no file"):
        await alpha.tell("update-firmware", file="log.html")


async def test_firmware_is_uploaded_without_a_script_and_may_be_larger_than_other_files(alpha, user, monkeypatch):
    visitor = await user()
    assert "Choose a file first." in (await visitor.post("/firmware")).text
    with (path := alpha.data_dir / "big").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 2**21)
    with path.open("rb") as file:
        assert (await upload(visitor, file)).headers["Location"] == "/firmware/install?file=1"
    monkeypatch.setattr("csms.fleet.files.MAX_FIRMWARE_BYTES", 2**20)
    assert "is over 1 MiB" in (await upload(visitor, bytes(2**20 + 1))).text
    assert await alpha.column("file list", "bytes") == [MAX_FILE_BYTES + 2**21]


async def test_an_upload_that_breaks_off_leaves_nothing_and_a_name_may_come_twice(alpha, user):
    async def half():
        yield bytes(2**21)
        raise OSError("the connection is lost")

    visitor = await user()
    with pytest.raises(aiohttp.ClientError):
        await upload(visitor, half())
    for content in (b"old", b"newer"):
        await upload(visitor, content)
    assert await alpha.db.fetchval("select array_agg(bytes order by id) from files") == [3, 5]
    text = (await visitor.get("/firmware")).text
    assert "The older file of that name is kept too" in text
    assert text.count("fw.bin older file of this name") == 1


async def test_a_strangers_upload_is_not_read(new_visitor):
    page = await new_visitor().request("POST", "/firmware", data=b"no form", headers=UNREADABLE)
    assert page.headers["Location"].startswith("/sign-in")


@pytest.mark.parametrize("terms", [{"role": "viewer"}, {"role": "operator", "site": ["yard"]}])
async def test_who_may_not_store_firmware_is_refused_before_the_file_is_read(alpha, user, terms):
    await alpha.yard()
    page = await (await user("other", **terms)).request("POST", "/firmware", data=b"no form", headers=UNREADABLE)
    assert (page.status, "do not allow this" in page.text) == (403, True)
