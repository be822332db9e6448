"""Plain frames go past the WebSocket library, so they are checked against it, however the bytes are cut."""

import asyncio
import gc
import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from websockets.frames import Frame, Opcode
from websockets.server import ServerProtocol

from csms.gateway.connection import Connection
from csms.gateway.transport.websocket import MAX_MESSAGE_BYTES, WebSocket
from csms.gateway.transport.websocket_fast import frame_length, read_plain, write_plain
from tests.support.waiting import until

SIZES = st.integers(0, 300) | st.sampled_from([125, 126, 127, 65535, 65536])


@given(SIZES, st.sampled_from([Opcode.TEXT, Opcode.BINARY, Opcode.CONT]), st.booleans(), st.booleans())
def test_frames_are_read_and_written_as_the_library_does(size, opcode, fin, mask):
    message = random.Random(size).randbytes(size)
    frame = Frame(opcode, message, fin).serialize(mask=mask)
    assert {frame_length(frame[:n]) for n in range(12)} <= {None, len(frame)}
    assert frame_length(frame + b"more") == len(frame)
    assert read_plain(frame) == (message if opcode is Opcode.TEXT and fin and mask and size < 65536 else None)
    assert (read_plain(frame[:-1]), read_plain(frame + b"\x81")) == (None, None)
    assert write_plain(message) == (Frame(Opcode.TEXT, message).serialize(mask=False) if size < 126 else None)


def heartbeat(frame_id, padding=0):
    return json.dumps([2, frame_id, "Heartbeat", {}]).encode() + b" " * padding


def masked(opcode, data, fin=True):
    return Frame(opcode, data, fin).serialize(mask=True)


@pytest.mark.parametrize("piece_bytes", [1, 7, 200, 10**6])
async def test_messages_arrive_whole_and_in_order_however_they_are_cut(alpha, wire, piece_bytes):
    await alpha.yard()
    charger, split = await wire(), heartbeat("b")
    stream = b"".join(
        [
            masked(Opcode.TEXT, heartbeat("a")),
            masked(Opcode.TEXT, split[:9], fin=False),
            masked(Opcode.PING, b"within"),
            masked(Opcode.CONT, split[9:]),
            masked(Opcode.BINARY, heartbeat("c")),
            masked(Opcode.TEXT, heartbeat("d", 70_000 if piece_bytes > 7 else 200)),
        ]
    )
    for first in range(0, len(stream), piece_bytes):
        charger.socket.transport.write(stream[first : first + piece_bytes])
        await asyncio.sleep(0)
    assert [(await charger.frames.get())[:2] for _ in range(4)] == [[3, name] for name in "abcd"]


@pytest.mark.parametrize(
    ("stream", "code"),
    [
        (Frame(Opcode.TEXT, heartbeat("a")).serialize(mask=False), 1002),
        (masked(Opcode.TEXT, b"[2,", fin=False) + masked(Opcode.TEXT, heartbeat("a")), 1002),
        (masked(Opcode.TEXT, bytes(2 * MAX_MESSAGE_BYTES))[:20], 1009),
    ],
    ids=["unmasked", "within another message", "too large"],
)
async def test_a_frame_that_breaks_the_protocol_ends_the_connection(alpha, wire, stream, code):
    await alpha.yard()
    charger = await wire()
    charger.socket.transport.write(stream)
    await charger.socket.wait_closed()
    assert (charger.socket.close_code, charger.frames.empty()) == (code, True)


async def test_calls_sent_without_waiting_are_answered_in_order_around_a_reading(alpha, wire):
    await alpha.yard()
    charger = await wire()
    await charger.start("T0")
    for frame_id, wh in (("a", 1100), ("b", None), ("c", 1200), ("d", 1300), ("e", None)):
        value = {"timestamp": alpha.clock.stamp(), "sampledValue": [{"value": str(wh)}]}
        reading = "MeterValues", {"connectorId": 1, "transactionId": charger.transaction, "meterValue": [value]}
        await charger.socket.send(json.dumps([2, frame_id, *(reading if wh else ("Heartbeat", {}))]))
    await until(charger.frames.qsize, 5)
    assert [charger.frames.get_nowait()[:2] for _ in range(5)] == [[3, name] for name in "abcde"]
    assert (await alpha.session())["energy_wh"] == 300


async def test_odd_samples_are_stored_as_they_were_sent(alpha, wire):
    await alpha.yard()
    charger = await wire()
    await charger.start("T0")
    signed = {"value": '{"a\\b", NULL}\n\t\x7f\u2028 é 😀', "format": "SignedData"}
    samples = [signed, {"value": "1e-60", "measurand": "Power.Active.Import"}, {"value": "123456789.125"}]
    value = {"timestamp": alpha.clock.stamp(), "sampledValue": samples}
    await charger.call("MeterValues", {"connectorId": 1, "transactionId": charger.transaction, "meterValue": [value]})
    stored = await alpha.db.fetchrow("select other_samples, power_w, energy_wh, amps_l1, at from readings")
    assert [*stored[:4], stored["at"].isoformat()] == [[signed], 0, 123456789.125, None, value["timestamp"]]


async def test_a_closed_connection_is_freed_without_the_garbage_collector(alpha, wire):
    def held():
        return sum(isinstance(each, Connection | WebSocket | ServerProtocol) for each in gc.get_objects())

    await alpha.yard(limit_amps=32)
    gc.collect()
    gc.disable()
    try:
        before, charger = held(), await wire()
        await charger.start("T0")
        await charger.report(1100)
        assert held() == before + 3
        await charger.drop()
        await until(held, before)
    finally:
        gc.enable()
