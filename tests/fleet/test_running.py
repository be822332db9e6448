import asyncio
import contextlib
from urllib.parse import urlsplit

import bcrypt
import pytest
import websockets
from websockets.frames import Frame, Opcode

from tests.support.clients.wire import open_socket
from tests.support.provider import PASSWORD, Refused, upload
from tests.support.waiting import until

UPGRADE = b"Host: here\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
UPGRADE += b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: MDEyMzQ1Njc4OWFiY2RlZg==\r\n"


async def try_to_connect(alpha, **attempt):
    with contextlib.suppress(websockets.InvalidStatus):
        async with open_socket(alpha, **attempt) as socket:
            return socket.subprotocol


async def the_attempt(alpha):
    (attempt,) = await until(lambda: alpha.run("charger attempts"))
    return attempt


@pytest.mark.parametrize(
    ("attempt", "reason"),
    [
        ({"charger": "CP9"}, "unknown id"),
        ({"password": "a-wrong-password-0123"}, "wrong password"),
        ({"password": None}, "no password"),
        ({"subprotocols": ["ocpp1.5"]}, "no subprotocol in common: it offers 1.5"),
        ({"charger": "../../steve/manager", "password": None}, "unknown id"),
    ],
)
async def test_a_refused_connection_says_why(alpha, attempt, reason):
    await alpha.yard()
    assert await try_to_connect(alpha, **attempt) is None
    assert (await the_attempt(alpha))["reason"].startswith(reason)


@pytest.mark.parametrize(
    ("request_bytes", "claimed_id", "reason"),
    [
        (b"GET /ocpp/CP0 HTTP/1.0\r\n" + UPGRADE + b"\r\n", "CP0", "HTTP/1.0"),
        (b"GET /ocpp/CP0 HTTP/1.1\r\n" + UPGRADE + b"Content-Length: 2\r\n\r\nhi", "CP0", "it has a body"),
        (b"GET /ocpp/CP0 HTTP/1.1\nHost: here\n\n", "CP0", "without a carriage return"),
        (b"GET /ocpp/Bay 1 HTTP/1.1\r\n" + UPGRADE + b"\r\n", "Bay 1", "raw space"),
        ("GET /ocpp/Gård HTTP/1.1\r\n".encode() + UPGRADE + b"\r\n", "Gård", "not ASCII"),
        (b"GET / HTTP/1.1\r\n" + UPGRADE + b"\r\n", None, "wrong path"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_request_that_the_library_cannot_read_still_reaches_the_operator(
    alpha, request_bytes, claimed_id, reason
):
    reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(alpha.ocpp_url).port)
    writer.write(request_bytes)
    await reader.read()
    writer.close()
    attempt = await the_attempt(alpha)
    assert (attempt["id"], reason in attempt["reason"]) == (claimed_id, True), attempt


@pytest.mark.parametrize("path", ["/", "/ocpp", "/ocpp//CP0/", "/ws://former.example:9000/ocpp/CP0?x=1", "/bay/one"])
async def test_odd_paths(alpha, path):
    await alpha.yard()
    await alpha.run("charger set", id="CP0", path="bay/one/")
    assert await try_to_connect(alpha, url=alpha.ocpp_url.removesuffix("/ocpp/") + path) == "ocpp1.6"


async def test_an_unknown_charger_is_adopted_with_the_password_that_it_has(alpha):
    await try_to_connect(alpha, charger="NEW")
    await try_to_connect(alpha, charger="OPEN", password=None)
    await until(lambda: alpha.db.fetchval("select count(*) from attempts"), 2)
    with pytest.raises(Refused, match="give --no-password"):
        await alpha.run("charger adopt", id="OPEN")
    assert (await alpha.run("charger adopt", id="NEW"))["password"] is None
    assert await alpha.column("charger attempts", "id") == ["OPEN"]
    assert [await try_to_connect(alpha, charger="NEW", password=each) for each in (PASSWORD + "x", PASSWORD)] == [
        None,
        "ocpp1.6",
    ]


async def test_two_devices_with_one_id_are_pointed_out(alpha, wire):
    await alpha.yard()
    for _ in range(4):
        await wire(boot=False)
    await until(alpha.repairs, {"shared-id"})


async def test_a_charger_that_stops_answering_pings_is_offline_within_minutes(alpha, wire, clock):
    await alpha.yard()
    charger = await wire()
    await clock.sleep(200)
    assert await alpha.column("charger list", "online") == [True]
    charger.socket.transport.pause_reading()
    await until(lambda: alpha.db.fetchval("select last_seen_at from chargers where not online"), seconds=200)
    assert "ping" not in str(await alpha.run("charger log", id="CP0"))


async def test_faulty_frames_outlast_a_restart_and_others_do_not(alpha, wire):
    await alpha.yard()
    charger = await wire()
    await charger.call("Heartbeat", {"extra": 1})
    assert await alpha.column("charger log", "sender", id="CP0") == ["charger", "server"] * 2
    await until(alpha.repairs, {"unknown-field"})
    await alpha.restart()
    assert await alpha.column("charger log", "frame", id="CP0") == ['[2,"1","Heartbeat",{"extra":1}]']


async def test_a_flood_is_slowed_and_a_charger_that_reads_nothing_holds_up_nobody(alpha, wire):
    await alpha.yard(2)
    flooder, other = await wire("CP0"), await wire("CP1")
    flooder.socket.transport.pause_reading()
    heartbeat = Frame(Opcode.TEXT, b'[2,"a","Heartbeat",{}]').serialize(mask=True)
    flooder.socket.transport.write(heartbeat * 5000)
    assert await other.authorize("T1") == "Accepted"
    assert (await alpha.column("charger log", "sender", id="CP0", limit=10_000)).count("charger") < 2000


async def test_a_replacement_keeps_the_place_the_settings_and_the_history(alpha, wire):
    await alpha.yard(limit_amps=32)
    await alpha.run("circuit add", name="garage", site="yard", limit_amps=20)
    await alpha.run("charger set", id="CP0", circuit="garage", max_amps=16, free=True, note="by the gate")
    old = await wire()
    await old.start("T0")
    with pytest.raises(Refused, match="is online"):
        await alpha.run("charger replace", id="CP0", new="CP9")
    await old.drop()
    await until(lambda: alpha.column("charger list", "online"), [False])
    await alpha.run("charger replace", id="CP0", new="CP9", password=PASSWORD)
    before, after = await alpha.run("charger list")
    assert (before["state"], before["replaced_by"], await try_to_connect(alpha)) == ("retired", "CP9", None)
    assert (after["circuit"], after["connectors"][0]["max_amps"], after["free"], after["note"]) == (
        "garage",
        16,
        True,
        "by the gate",
    )
    new = await wire("CP9")
    await new.start("T0")
    await until(lambda: new.limit, 16)
    await until(lambda: alpha.column("session list", "flags", charger="CP9"), [[], ["stop-missing"]])


async def test_a_fleet_moves_over_from_steve(new_provider, clock):
    server = await new_provider("MOVED", ocpp_path="steve/websocket/CentralSystemService")
    await server.yard(0)
    hashed = bcrypt.hashpw(b"old-secret", bcrypt.gensalt(4)).decode()
    boxes = f"""charge_box_pk\tcharge_box_id\tregistration_status\tdescription\tsecurity_profile\tauth_password
        1\tOPEN\tAccepted\tBy the gate\t0\tNULL\n2\tKEYED\tAccepted\tNULL\t1\t{hashed}
        3\tGONE\tRejected\t\\N\t0\tNULL"""
    tags = """"ocpp_tag_pk","id_tag","parent_id_tag","expiry_date","max_active_transaction_count","note"
        1,"A",NULL,NULL,1,"two\nlines"\n2,"B","A","2020-01-31 12:00:00.000000",-1,NULL\n3,"C",NULL,NULL,0.0,NULL"""
    assert (await server.run("charger import", file=upload(boxes), site="yard"))["without_password"] == 1
    await server.run("token import", file=upload(tags))
    assert [
        (t["state"], t["parent"], t["valid_until"], t["max_concurrent"], t["note"])
        for t in await server.run("token list")
    ] == [
        ("active", None, None, 1, "two lines"),
        ("active", "A", "2020-01-31T12:00:00Z", None, None),
        ("blocked", None, None, None, None),
    ]
    assert server.ocpp_url.endswith("/steve/websocket/CentralSystemService/")
    attempts = [("OPEN", None), ("KEYED", "wrong"), ("KEYED", "old-secret"), ("KEYED", "old-secret"), ("GONE", None)]
    assert [bool(await try_to_connect(server, charger=c, password=p)) for c, p in attempts] == [
        True,
        False,
        True,
        True,
        False,
    ]
    assert (await server.repairs("OPEN"), await server.column("charger list", "site")) == (set(), ["yard"] * 3)
