import json
from datetime import UTC, datetime
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csms.gateway.adapters.common.meter_values import read_readings, register_at
from csms.gateway.adapters.station import Quirks, Station
from csms.gateway.adapters.v2.transactions import quantity as quantity_2
from csms.gateway.adapters.v16.incoming import quantity as quantity_16
from csms.gateway.adapters.values import write_time

NOW = datetime(2026, 6, 30, 23, 59, 59, tzinfo=UTC)


def station(*zones):
    services, fault_log = (
        SimpleNamespace(clock=SimpleNamespace(now=lambda: NOW)),
        SimpleNamespace(record_repair=lambda *_: None),
    )
    return Station(1, "CP0", "1.6", Quirks(zones or (UTC,), 1, True), None, services, None, fault_log, None)


def read(*samples, quantity=quantity_16):
    return read_readings([{"timestamp": "2026-03-01T12:00:00Z", "sampledValue": list(samples)}], quantity, station())


@pytest.mark.parametrize(
    ("samples", "energy_wh"),
    [
        ([{"value": "100000.1"}], 100000.1),
        ([{"value": "0"}], 0),
        ([{"value": "5", "phase": "L1"}, {"value": "6", "phase": "L2-N"}], 11),
        ([{"value": "5", "phase": "L1"}, {"value": "20"}], 20),
        ([{"value": "900", "location": "Inlet"}, {"value": "20", "location": "Outlet"}], 20),
        ([{"value": "900", "location": "Inlet"}], 900),
    ],
)
def test_the_register(samples, energy_wh):
    assert [reading.energy_wh for reading in read(*samples)] == [energy_wh]


@given(st.integers(0, 10**11))
def test_kilowatt_hours_lose_no_watt_hour(wh):
    assert read({"value": f"{wh // 1000}.{wh % 1000:03}", "unit": "kWh"})[0].energy_wh == wh
    scaled = {"value": wh / 1000, "unitOfMeasure": {"unit": "Wh", "multiplier": 3}}
    assert read(scaled, quantity=quantity_2)[0].energy_wh == wh


@pytest.mark.parametrize(
    "sample",
    [
        *({"value": value} for value in ("", "NaN", "inf", "-1", "1e300", "twelve")),
        {"value": "12", "format": "SignedData"},
        {"value": "12", "unit": "varh"},
        {"value": "230", "measurand": "Voltage"},
    ],
)
def test_what_is_not_a_reading_is_kept_as_it_came_and_is_never_zero(sample):
    (reading,) = read(sample)
    assert (reading.energy_wh, reading.highest_amps(), json.loads(reading.other_samples)) == (None, None, [sample])


def test_the_first_and_the_last_register_under_one_timestamp():
    readings = read({"value": "30", "context": "Transaction.End"}, {"value": "10", "context": "Transaction.Begin"})
    assert (register_at("begin", readings), register_at("end", readings)) == (10, 30)


def test_a_first_register_is_not_taken_for_the_last():
    assert register_at("end", read({"value": "10", "context": "Transaction.Begin"})) is None


@pytest.mark.parametrize(
    "text",
    [
        "2026-06-30T23:59:59Z",
        "2026-07-01T01:59:59+02:00",
        "2026-06-30t23:59:59z",
        "2026-06-30T23:59:60Z",
        "2026-06-30T23:59:59",
    ],
)
def test_times(text):
    assert station().stamp(text) == (NOW, text, False, 0)
    assert write_time(station().stamp(text).at) == "2026-06-30T23:59:59Z"


@pytest.mark.parametrize(
    "text",
    [
        "",
        "soon",
        "1970-01-01T00:00:02Z",
        "0001-01-01T00:00:00+02:00",
        "0000-01-01T00:00:00Z",
        "2000-01-01T00:00:00Z",
        "9999-12-31T23:59:59-12:00",
        "2026-08-01T00:00:00Z",
    ],
)
def test_an_implausible_time_is_estimated_and_its_text_kept(text):
    assert station().stamp(text) == (NOW, text, True, 0)


@pytest.mark.parametrize(("live", "hours_ago"), [("2026-07-01T01:59:00", 3), ("2026-06-30T23:59:00", 1)])
def test_the_zone_of_live_messages_is_taken_for_queued_ones(live, hours_ago):
    charger = station(ZoneInfo("Europe/Oslo"), UTC)
    assert (NOW - charger.stamp(live).at).total_seconds() == 59
    assert (NOW - charger.stamp("2026-06-30T22:59:59").at).total_seconds() == hours_ago * 3600


@pytest.mark.parametrize(("context", "is_evidence"), [("Sample.Periodic", True), ("Sample.Clock", False)])
def test_a_late_reading_is_evidence_about_the_clock_unless_it_is_aligned(context, is_evidence):
    charger, samples = station(), [{"value": "1", "context": context}]
    read_readings([{"timestamp": "2026-06-30T23:45:00Z", "sampledValue": samples}], quantity_16, charger)
    assert (charger.lateness is not None) == is_evidence


def test_older_readings_in_a_message_from_a_clock_that_is_ahead_keep_their_distance():
    values = [{"timestamp": "2026-06-30T22:59:59Z", "sampledValue": [{"value": "1"}]}]
    (reading,) = read_readings(values, quantity_16, station(), ahead_seconds=7200)
    assert (NOW - reading.at).total_seconds() == 3 * 3600
