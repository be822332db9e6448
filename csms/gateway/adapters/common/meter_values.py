"""Turning the sampled values of any OCPP version into readings.

This runs for nearly every message, so it is kept flat: each sample is looked up in a table, and fills one slot of a
list.
"""

import zlib
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Literal

import orjson

from csms.gateway.adapters.station import Station
from csms.gateway.adapters.values import MAX_VALUE
from csms.gateway.rpc.messages import Payload
from csms.sessions.energy.intervals import INTERVAL_KEY
from csms.sessions.energy.model import Reading

Quantity = Callable[[Payload], tuple[float, str | None]]
"""Returns the value of a sample, and its unit if it names one. It may raise ValueError."""

_MIN_VALUE = 1e-9  # PostgreSQL refuses what a `real` cannot tell from 0
_MAX_SAMPLES_PER_READING = 200  # some of the work grows with the square of this

_REGISTER, _POWER = "Energy.Active.Import.Register", "Power.Active.Import"
_INTERVAL = "Energy.Active.Import.Interval"
_ENERGY_WH, _POWER_W, _AMPS, _SOC, _ENERGY_PHASES, _POWER_PHASES, _SLOTS = 0, 1, 2, 5, 6, 9, 12
_PHASES = {"L1": 0, "L2": 1, "L3": 2, "L1-N": 0, "L2-N": 1, "L3-N": 2}
_EDGES: dict[str, Literal["begin", "end"]] = {"Transaction.Begin": "begin", "Transaction.End": "end"}


def _build_table() -> dict[tuple[str, str | None, str | None], tuple[int, float, bool]]:
    """Map measurand, phase and unit to a slot, the factor to that slot's unit, and whether it is a register."""
    kinds: list[tuple[str, int, int | None, dict[str, float]]] = [
        (_REGISTER, _ENERGY_WH, _ENERGY_PHASES, {"Wh": 1, "kWh": 1000}),
        (_POWER, _POWER_W, _POWER_PHASES, {"W": 1, "kW": 1000}),
        ("Current.Import", _AMPS, _AMPS, {"A": 1}),
        ("SoC", _SOC, None, {"Percent": 1}),
    ]
    table: dict[tuple[str, str | None, str | None], tuple[int, float, bool]] = {}
    for measurand, total_slot, first_phase, units in kinds:
        for unit, factor in [(None, 1.0), *units.items()]:
            table[measurand, None, unit] = total_slot, factor, measurand == _REGISTER
            if first_phase is not None:
                for phase, n in _PHASES.items():
                    table[measurand, phase, unit] = first_phase + n, factor, measurand == _REGISTER
    return table


_TABLE = _build_table()


def read_readings(
    meter_values: list[Payload], quantity: Quantity, station: Station, ahead_seconds: float = 0
) -> list[Reading]:
    """Return the readings in a message's meter values.

    `ahead_seconds` is how far the message's own timestamp is ahead. That also holds for the older readings in it.
    """
    readings = []
    for meter_value in meter_values:
        samples = meter_value["sampledValue"]
        stamp = station.stamp(meter_value["timestamp"], samples)
        at = stamp.at
        if ahead_seconds and not stamp.estimated:
            at -= timedelta(seconds=max(0.0, ahead_seconds - stamp.ahead_seconds))
        for first in range(0, len(samples), _MAX_SAMPLES_PER_READING):
            remaining = samples[first : first + _MAX_SAMPLES_PER_READING]
            while remaining:
                reading, remaining = _read(at, remaining, quantity, station.quirks.meter_scale)
                readings.append(reading)
    return readings


def _read(at: datetime, samples: list[Payload], quantity: Quantity, scale: float) -> tuple[Reading, list[Payload]]:
    """Return one reading, and the registers that belong to another. A stop may list its first and last at one time."""
    values: list[float | None] = [None] * _SLOTS
    edge, others, later, has_interval = None, [], [], False
    for sample in samples:
        try:
            value, unit = quantity(sample)
            slot, factor, is_register = _TABLE[sample.get("measurand", _REGISTER), sample.get("phase"), unit]
        except (KeyError, ValueError, OverflowError):
            others.append(sample)
            has_interval = has_interval or sample.get("measurand") == _INTERVAL
            continue
        value *= factor * scale if is_register else factor
        # Of two meters, the one at the outlet is the driver's. A comparison with NaN is false.
        elsewhere = "location" in sample and sample["location"] != "Outlet" and _has_outlet_sample(sample, samples)
        if elsewhere or not (0 if is_register else -MAX_VALUE) <= value < MAX_VALUE:
            others.append(sample)
        elif values[slot] is None:
            values[slot] = value if value > _MIN_VALUE or value < -_MIN_VALUE else 0.0
            if "signedMeterValue" in sample:
                others.append(sample)
            if is_register and "context" in sample:
                edge = _EDGES.get(sample["context"])
        elif is_register and sample.get("context") in _EDGES and _EDGES[sample["context"]] != edge:
            later.append(sample)
        else:
            others.append(sample)
    if has_interval:
        others += _interval_energy(at, samples, quantity, scale)
    energy_wh = _sum(values[_ENERGY_PHASES:_POWER_PHASES]) if values[_ENERGY_WH] is None else values[_ENERGY_WH]
    reading = Reading(
        at,
        zlib.crc32(orjson.dumps(samples)) >> 1,
        energy_wh and round(energy_wh, 4),  # 1.001 kWh is 1001 Wh, not 1000.9999999999999
        _sum(values[_POWER_PHASES:]) if values[_POWER_W] is None else values[_POWER_W],
        values[_AMPS],
        values[_AMPS + 1],
        values[_AMPS + 2],
        values[_SOC],
        edge,
        orjson.dumps(others).decode() if others else None,
    )
    return reading, later


def _interval_energy(at: datetime, samples: list[Payload], quantity: Quantity, scale: float) -> list[Payload]:
    """Return the interval's energy for each context, in Wh over all phases. It is read just as a register is."""
    by_context: dict[str | None, list[Payload]] = {}
    for sample in samples:
        if sample.get("measurand") == _INTERVAL:
            by_context.setdefault(sample.get("context"), []).append(sample | {"measurand": _REGISTER})
    found = {context: _read(at, own, quantity, scale)[0].energy_wh for context, own in by_context.items()}
    return [{INTERVAL_KEY: wh, "context": context} for context, wh in found.items() if wh is not None]


def _has_outlet_sample(sample: Payload, samples: list[Payload]) -> bool:
    measurand = sample.get("measurand", _REGISTER)
    return any(s.get("location", "Outlet") == "Outlet" and s.get("measurand", _REGISTER) == measurand for s in samples)


def _sum(phases: list[float | None]) -> float | None:
    known = [value for value in phases if value is not None]
    return sum(known) if known else None


def register_at(edge: Literal["begin", "end"], readings: list[Reading]) -> float | None:
    """Return the register at a transaction's begin or end: the one marked so, or else the nearest unmarked one."""
    for wanted in (edge, None):
        for reading in readings if edge == "begin" else reversed(readings):
            if reading.edge == wanted and reading.energy_wh is not None:
                return reading.energy_wh
    return None
