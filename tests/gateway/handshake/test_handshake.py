import pytest
import websockets

from tests.support.clients.wire import open_socket
from tests.support.provider import PASSWORD, Refused
from tests.support.waiting import until


@pytest.mark.parametrize(
    ("attempt", "status"),
    [
        ({"charger": "CP9"}, 404),
        ({"charger": "CP0\0"}, 404),
        ({"password": "not-the-password-0123456789"}, 401),
        ({"password": None}, 401),
        ({"user": "CP1"}, 401),
    ],
)
async def test_strangers_are_refused(alpha, attempt, status):
    await alpha.yard(2)
    with pytest.raises(websockets.InvalidStatus) as refusal:
        await open_socket(alpha, **attempt)
    assert refusal.value.response.status_code == status
    assert await alpha.column("charger list", "state") == ["commissioning"] * 2


@pytest.mark.parametrize(
    ("offered", "chosen"),
    [(["ocpp1.6", "ocpp2.1", "ocpp2.0.1"], "ocpp2.1"), (["ocpp1.5", "ocpp1.6"], "ocpp1.6"), (None, None)],
)
async def test_the_newest_common_version_is_chosen(alpha, offered, chosen):
    await alpha.yard()
    async with open_socket(alpha, subprotocols=offered) as socket:
        assert socket.subprotocol == chosen
        assert bool(socket.protocol.extensions) == (chosen == "ocpp2.1")
        assert (await alpha.run("charger show", id="CP0"))["protocol"] == (chosen or "ocpp1.6")


@pytest.mark.parametrize(("offered", "pinned"), [("ocpp1.2", None), ("ocpp2.0.1", "1.6")])
async def test_unknown_subprotocols_are_refused_before_the_upgrade(alpha, offered, pinned):
    await alpha.yard()
    await alpha.run("charger set", id="CP0", ocpp_version=pinned)
    with pytest.raises(websockets.InvalidStatus) as refusal:
        await open_socket(alpha, subprotocols=[offered])
    assert refusal.value.response.status_code == 400
    assert b"no subprotocol in common" in refusal.value.response.body
    assert await alpha.column("charger list", "online") == [False]


@pytest.mark.parametrize(
    ("fields", "password"), [({"password": "short"}, "short"), ({"no_password": True}, None), ({}, "generated")]
)
async def test_each_kind_of_password(alpha, fields, password):
    added = await alpha.run("charger add", id="Bay 1/a*", **fields)
    assert (added["password"] is not None) == (password == "generated")
    assert added["url"] == alpha.ocpp_url + "Bay%201%2Fa%2A"
    async with open_socket(alpha, "Bay 1/a*", added["password"] or password):
        assert (await alpha.run("charger show", id="Bay 1/a*"))["online"]
    await until(lambda: alpha.column("charger list", "online"), [False])


async def test_a_wrong_short_password_is_refused(alpha):
    await alpha.run("charger add", id="CP0", password="short")
    with pytest.raises(websockets.InvalidStatus):
        await open_socket(alpha, password="shorT")


async def test_the_newest_connection_wins(alpha, wire):
    await alpha.yard()
    old, new = await wire(), await wire()
    await old.socket.wait_closed()
    await alpha.run("charger call", id="CP0", action="Reset", payload={"type": "Soft"})
    assert new.sent("Reset") == [{"type": "Soft"}]
    assert await alpha.column("charger list", "online") == [True]


async def test_a_new_password_shuts_out_the_old_one(alpha, wire):
    await alpha.yard()
    charger = await wire()
    with pytest.raises(Refused, match="is online"):
        await alpha.run("charger remove", id="CP0")
    changed = await alpha.run("charger set-password", id="CP0")
    await charger.socket.wait_closed()
    with pytest.raises(websockets.InvalidStatus):
        await open_socket(alpha, password=PASSWORD)
    async with open_socket(alpha, password=changed["password"]) as socket:
        assert socket.subprotocol == "ocpp1.6"


async def test_a_browser_is_told_what_the_port_is_for(alpha):
    async with alpha.http.get(alpha.ocpp_url.replace("ws:", "http:") + "CP0") as response:
        assert (response.status, "for chargers" in await response.text()) == (426, True)


async def test_a_charger_that_falls_silent_goes_offline(alpha, wire, clock):
    await alpha.yard()
    (await wire()).socket.transport.pause_reading()
    await until(lambda: alpha.column("charger list", "online"), [False], seconds=800)
    assert clock.monotonic() >= 600
