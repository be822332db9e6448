import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csms.gateway.rpc import messages
from tests.support.clients.wire import VERSIONS

ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=8,
)
NEAR_FRAMES = st.tuples(st.integers(1, 7), ANY_JSON | st.text(), st.lists(ANY_JSON, max_size=3)).map(
    lambda f: [*f[:2], *f[2]]
)


@given(st.binary() | (ANY_JSON | NEAR_FRAMES).map(lambda value: json.dumps(value).encode()), st.sampled_from(VERSIONS))
def test_any_bytes_are_read_and_any_error_can_be_written(message, version):
    frame = messages.read_frame(message, version, lambda *_: None)
    assert frame is None or isinstance(frame, messages.Frame)
    if isinstance(frame, messages.OutgoingCallError):
        assert json.loads(messages.write_error(frame, version))[:2] == [4, frame.id]


# The id and the code of the answer on 1.6, 2.0.1 and 2.1; None where the frame is ignored.
FORMAT = ("a", "FormationViolation"), ("a", "FormatViolation"), ("a", "FormatViolation")
NO_ID = None, ("-1", "RpcFrameworkError"), ("-1", "RpcFrameworkError")
CASES = [
    ("hello", NO_ID),
    ("{}", NO_ID),
    (b"\xff\xfe", NO_ID),
    ('[2, 7, "Heartbeat", {}]', NO_ID),
    ("[" * 5000, NO_ID),
    ('[2, "a", "Heartbeat", {', FORMAT),
    ('[2, "a", "Heartbeat", [1]]', FORMAT),
    ('[2, "a", "DataTransfer", {"data": ' + "[" * 40 + "]" * 40 + "}]", FORMAT),
    ('[2, "a"]', [("a", "FormationViolation"), *[("a", "RpcFrameworkError")] * 2]),
    (
        '[2, "a", "Authorize", {}]',
        [("a", "OccurenceConstraintViolation"), *[("a", "OccurrenceConstraintViolation")] * 2],
    ),
    ('[2, "a", "DataTransfer", {"vendorId": {}}]', [("a", "TypeConstraintViolation")] * 3),
    ('[2, "a", "../Teleport", {}]', [("a", "NotImplemented")] * 3),
    ('[2, "a", "Reset", {}]', [("a", "NotSupported")] * 3),
    ('[9, "a", "Heartbeat", {}]', [None, ("a", "MessageTypeNotSupported"), None]),
    ('[5, "a", "GenericError", "", {}]', [None, ("a", "MessageTypeNotSupported"), None]),
    ('[6, "a", "NotifyPeriodicEventStream", {}]', [None, ("a", "MessageTypeNotSupported"), None]),
    ('[3, "nobody-asked", {}]', [None] * 3),
]


async def test_a_frame_that_is_not_understood_gets_what_its_version_prescribes(alpha, wire, version):
    await alpha.yard()
    charger = await wire(version=version)
    for message, answers in CASES:
        if expected := answers[VERSIONS.index(version)]:
            assert (await charger.exchange(message))[:3] == [4, *expected], message
        else:
            await charger.socket.send(message)
        assert "currentTime" in await charger.call("Heartbeat", {}), message


@pytest.mark.parametrize(
    "changes",
    [{"connectorId": -1}, {"connectorId": 2**63}, {"timestamp": "0000-01-01T00:00:00Z"}, {"timestamp": "soon"}],
)
async def test_a_start_is_kept_whatever_the_schema_lets_through(alpha, wire, clock, changes):
    await alpha.yard()
    start = {"connectorId": 1, "idTag": "T0", "meterStart": 0, "timestamp": clock.stamp()}
    assert (await (await wire()).call("StartTransaction", start | changes))["transactionId"] > 0
    assert await alpha.column("session list", "token") == ["T0"]


async def test_a_burst_of_fragmented_calls_is_answered_in_order(alpha, wire):
    await alpha.yard()
    charger = await wire()
    for n in range(150):
        await charger.socket.send([f'[2, "{n}", "Heart', 'beat", {}]'])
    assert [(await charger.frames.get())[1] for _ in range(150)] == [str(n) for n in range(150)]


async def test_an_oversized_frame_closes_the_connection(alpha, wire):
    await alpha.yard()
    charger = await wire(version="2.1")
    await charger.socket.send(" " * (2**20 + 1))
    await charger.socket.wait_closed()
    assert charger.socket.close_code == 1009
