import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from csms.gateway.adapters.registry import ADAPTERS
from csms.gateway.rpc.messages import OcppError, read_frame
from csms.gateway.rpc.redaction import redact_frame
from tests.support.examples import example, schema_of, spoilt
from tests.support.waiting import until

SAMPLE = {"value": "12"}


def repair(action, payload, version="1.6", side="Request"):
    kinds = set()
    return ADAPTERS[version].schemas.validate_or_repair(action, side, payload, lambda kind, _: kinds.add(kind)), kinds


@pytest.mark.parametrize(
    ("given_sample", "repaired", "kinds"),
    [
        (
            {"Value": 12, "UNIT": "KWH "},
            {"value": "12", "unit": "kWh"},
            {"miscased-field", "wrong-type", "misspelt-value"},
        ),
        ({"value": "12", "Value": "99", "phase": None}, SAMPLE, {"unknown-field", "null-field"}),
        ({"value": "50", "unit": "Hz"}, {"value": "50", "unit": "Hz"}, {"unknown-value"}),
        ({"value": "12", "unit": ["Wh"]}, SAMPLE, {"unreadable-field"}),
        ({"unit": "Wh"}, None, {"unreadable-field"}),
        (None, None, {"unreadable-field"}),
    ],
)
def test_a_bad_sample_never_costs_the_others(given_sample, repaired, kinds):
    payload, found = repair(
        "MeterValues", {"connectorId": 1, "meterValue": [{"timestamp": "", "sampledValue": [given_sample, SAMPLE]}]}
    )
    assert (payload["meterValue"][0]["sampledValue"], found) == ([*filter(None, [repaired]), SAMPLE], kinds)


@pytest.mark.parametrize(
    ("meter_stop", "read"),
    [
        (507000.25, 507000.25),
        (" 507000 ", 507000),
        (507000.0, 507000),
        *((v, -1) for v in ("", "NaN", None, True, "1,5")),
    ],
)
def test_a_register_is_coerced_where_that_is_plain_and_is_never_made_zero(meter_stop, read):
    payload, _ = repair("StopTransaction", {"transactionId": "41", "meterStop": meter_stop, "timestamp": ""})
    assert (payload["meterStop"], payload["transactionId"]) == (read, 41)


def test_replies_are_repaired_too_but_an_unknown_status_is_not_guessed():
    reply = {"configurationKey": {"key": "NumberOfConnectors", "readonly": "TRUE", "value": 2}}
    assert repair("GetConfiguration", reply, side="Response")[0]["configurationKey"] == [
        {"key": "NumberOfConnectors", "readonly": True, "value": "2"}
    ]
    assert repair("Reset", {"status": "accepted"}, side="Response")[0] == {"status": "Accepted"}
    with pytest.raises(OcppError):
        repair("Reset", {"status": "Fine"}, side="Response")


@pytest.mark.parametrize(
    ("value", "read"),
    [
        (b'"T0\0\0"', "T0"),
        (b'"T0\\u0000"', "T0"),
        (b'"1\\u00002"', "1\ufffd2"),
        (b'"G\xe5rd"', "G\ufffdrd"),
        (b'"\\ud800"', "?"),
        (b"NaN", None),
        (b"1e999", None),
    ],
)
def test_broken_text_is_repaired_into_something_that_can_be_stored(value, read):
    assert read_frame(b'[2,"a","Authorize",{"idTag":' + value + b"}]", "1.6", lambda *_: None).payload == {
        "idTag": read
    }


@pytest.mark.parametrize(
    "frame",
    [
        '[2,"a","ChangeConfiguration",{"key":"AuthorizationKey","value":"hunter2"}]',
        '[3,"a",{"configurationKey":[{"Key":"WifiPassword","Value":"hunter2"}]}]',
        '[2,"a","SetVariables",{"setVariableData":[{"attributeValue":"hunter2","variable":{"name":"BasicAuthPassword"}}]}]',
        '[2,"a","NotifyReport",{"reportData":[{"variable":{"name":"BasicAuthPassword"},"variableAttribute":[{"value":"hunter2"}]}]}]',
        '[2,"a","Authorize",{"idToken":{"idToken":"hunter2","type":"KeyCode"}}]',
        '[2,"a","UpdateFirmware",{"location":"ftp://me:hunter2@example.org/fw"}]',
        '[2,"a","SetNetworkProfile",{"apn":{"apnPassword":"hunter2"}}]',
        '[3,"a",{"configurationKey":[{"value":"hunter2","key":"AuthorizationKey"',
    ],
)
def test_secrets_are_masked(frame):
    assert "hunter2" not in redact_frame(frame.encode())
    assert "***" in redact_frame(frame.encode())


async def test_every_message_that_a_charger_may_send_gets_an_answer_that_fits_its_schema(alpha, wire, version):
    await alpha.yard()
    charger, adapter = await wire(version=version), ADAPTERS[version]
    replies = {action: await charger.call(action, example(schema_of(version, action))) for action in adapter.handlers}
    assert len(replies) == {"1.6": 14, "2.0.1": 25, "2.1": 36}[version]
    if version != "1.6":
        assert replies["Authorize"]["certificateStatus"] == "CertChainError"
        assert {replies[action]["status"] for action in ("Get15118EVCertificate", "GetCertificateStatus")} == {"Failed"}
    assert {"security event", "data transfer"} <= set(await alpha.column("charger events", "what", id="CP0"))


@pytest.fixture
def frames(version):
    """Ask for them before a server, which would stand still while they are made."""
    frames, schemas = [], {action: schema_of(version, action) for action in ADAPTERS[version].handlers}
    busiest = [action for action in schemas if "Transaction" in action or "Meter" in action]

    @settings(max_examples=250, suppress_health_check=list(HealthCheck))
    @given(
        st.sampled_from([*schemas, *busiest * 4]).flatmap(lambda a: st.tuples(st.just(a), spoilt(example(schemas[a]))))
    )
    def collect(call):
        frames.append(json.dumps([2, "a", *call]))

    collect()
    return frames


@pytest.mark.slow
async def test_the_frame_loop_never_raises_whatever_a_message_holds(frames, alpha, wire, version, monkeypatch):
    monkeypatch.setattr("csms.gateway.transport.flow_control.FRAMES_PER_SECOND", 100_000)
    await alpha.yard()
    charger = await wire(version=version)
    for frame in frames:
        kind, _, body, *_ = await charger.exchange(frame)
        assert body != "InternalError", frame
        if kind == 3:
            charger.check_reply(json.loads(frame)[2], body)
    await until(alpha.billing_caught_up)
    assert isinstance(await alpha.run("session list"), list)
