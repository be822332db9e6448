"""Requirements of OCPP 2.x that chargers let a server get away with, and conformance tools do not."""

import json

import pytest

from tests.support.clients.wire import agree
from tests.support.waiting import until

KEYS = [f"OCPPCommCtrlr.Variable{n}" for n in range(5)]


def with_variables(takes, **stated):
    """A charger whose variables have their own names as values. It answers backwards, and in lower case."""

    def result(item):
        name = item["variable"]["name"]
        value = stated.get(name) if item["component"]["name"] == "DeviceDataCtrlr" else name
        said = {"attributeStatus": "Accepted", "attributeValue": str(value)}
        address = item | {"variable": item["variable"] | {"name": name.lower()}}
        return address | (said if value else {"attributeStatus": "UnknownVariable"})

    def answer(action, payload):
        if action != "GetVariables":
            return agree(action, payload)
        if len(payload["getVariableData"]) > takes:
            return 4, "OccurrenceConstraintViolation", "", {}
        return 3, {"getVariableResult": [*map(result, reversed(payload["getVariableData"]))]}

    return answer


@pytest.mark.parametrize(
    ("takes", "stated", "first", "later"),
    [
        (4, {"ItemsPerMessage": 4, "BytesPerMessage": 4000}, [1, 1, 4, 1], [4, 1]),
        (9, {"ItemsPerMessage": 9, "BytesPerMessage": 340}, [1, 1, 2, 2, 1], [2, 2, 1]),
        (1, {}, [1] * 6, [1] * 5),
        (1, {"ItemsPerMessage": 9}, [1, 1, 5, *[1] * 5], [1] * 5),
    ],
)
async def test_variables_are_asked_for_together_within_the_chargers_limits(alpha, wire, takes, stated, first, later):
    await alpha.yard()
    charger = await wire(version="2.0.1", answer=with_variables(takes, **stated))
    for sizes in (first, later):
        charger.calls.clear()
        settings = (await alpha.tell("get-config", key=KEYS))["settings"]
        assert [(each["key"], each["value"]) for each in settings] == [(key, key.partition(".")[2]) for key in KEYS]
        asked = charger.sent("GetVariables")
        assert [len(each["getVariableData"]) for each in asked] == sizes
        frames = [json.dumps([2, "x" * 36, "GetVariables", each], separators=",:") for each in asked]
        assert max(map(len, frames)) <= stated.get("BytesPerMessage", 1000)


async def test_a_status_is_triggered_for_each_connector_by_name(alpha, wire, clock):
    def asked():
        return [(each["evse"]["id"], each["evse"]["connectorId"]) for each in charger.sent("TriggerMessage")]

    def answer(action, payload):
        return (3, {"status": "Rejected"}) if payload.get("evse", {}).get("id") == 1 else agree(action, payload)

    await alpha.yard()
    charger = await wire(version="2.0.1")
    for connector in (1, 2):
        place = {"evseId": 2, "connectorId": connector}
        await charger.call("StatusNotification", place | {"timestamp": clock.stamp(), "connectorStatus": "Available"})
    await charger.drop()
    charger = await wire(version="2.0.1", boot=False, answer=answer)
    await until(asked, [(1, 1), (2, 1), (2, 2)])
    charger.calls.clear()
    assert await alpha.tell("trigger", message="status", connector=2) == {"status": "Accepted"}
    assert asked() == [(2, 1), (2, 2)]


@pytest.fixture
async def planning(alpha, wire, clock):
    """A car with 16 A on three phases, and how its schedules are answered."""
    await alpha.yard(limit_amps=16)
    charger = await wire(version="2.0.1")
    await charger.start("T0", at=clock.stamp())
    await until(lambda: charger.limit, 16)

    async def status_of(unit, limits, minutes_ago=0, **more):
        periods = [{"startPeriod": start, "limit": limit, **more} for start, limit in limits.items()]
        schedule = {"id": 1, "chargingRateUnit": unit, "duration": 300, "chargingSchedulePeriod": periods}
        request = {"timeBase": clock.stamp(minutes_ago), "evseId": 1, "chargingSchedule": schedule}
        return (await charger.call("NotifyEVChargingSchedule", request))["status"]

    return charger, status_of


async def test_a_cars_schedule_is_accepted_only_within_its_limit(planning):
    _, status_of = planning
    assert await status_of("A", {0: 16, 60: 6}) == "Accepted"
    assert await status_of("W", {0: 11_100}) == "Accepted"
    assert await status_of("A", {0: 32, 60: 16}, minutes_ago=2) == "Accepted"  # that part is over
    assert await status_of("A", {0: 16, 300: 32}) == "Accepted"  # that part is after its end
    assert await status_of("A", {0: 6, 60: 17}) == "Rejected"
    assert await status_of("W", {0: 12_000}) == "Rejected"
    assert await status_of("W", {0: 7400}, numberPhases=1) == "Rejected"


async def test_a_rejected_schedule_is_negotiated_again_but_not_without_end(planning, clock):
    charger, status_of = planning
    before = len(charger.limits())
    for times in (1, 2, 3):
        assert await status_of("A", {0: 32}) == "Rejected"
        await until(lambda: charger.limits()[before:], [16] * times)
    assert await status_of("A", {0: 32}) == "Rejected"
    await clock.sleep(5)
    assert charger.limits()[before:] == [16] * 3


async def test_any_schedule_is_accepted_where_we_set_no_limit(alpha, wire, clock):
    await alpha.yard()
    schedule = {"id": 1, "chargingRateUnit": "A", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 500}]}
    request = {"timeBase": clock.stamp(), "evseId": 1, "chargingSchedule": schedule}
    assert await (await wire(version="2.1")).call("NotifyEVChargingSchedule", request) == {"status": "Accepted"}
