"""Pricing a CDR from its charging periods and its tariffs, by the specification alone. No I/O."""

import itertools
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from csms.billing.peer_bills.price_check import readable_tariff
from csms.common.messages import Message
from csms.roaming.ocpi.objects.cdrs import Cdr, CdrPeriod
from csms.roaming.ocpi.objects.tariffs import OcpiTariff
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing.calculation import CostLine, Unpriced, price_slices
from csms.tariffs.pricing.slices import Slice, slices
from csms.tariffs.pricing.usage import HOUR, KWH, SECOND, Activity, ChargingPeriod, Usage, micros

TIMES: dict[str, Activity] = {"RESERVATION_TIME": "reservation", "TIME": "charging", "PARKING_TIME": "parking"}

_MAX_LENGTH = timedelta(days=366)
_MAX_WORK = 20_000_000  # elements times changes of price. A month with a price for each quarter of an hour fits
_VOLTS = 230  # to tell the current where a CDR gives only the power
_ROUNDED_HOURS = 18 * SECOND  # how far hours with two decimals can be off


class _Stretch(NamedTuple):
    """A period, or the part of it that has one activity."""

    start: int
    period: ChargingPeriod  # its length is by the clock, and decides which prices apply
    billed: Fraction  # the time that is paid for
    tariff_id: str | None


def price_cdr(cdr: Cdr, zone: tzinfo, *, by_clock: bool = False, exact_hours: bool = False) -> list[CostLine]:
    """Return the exact lines of what a CDR costs by its own tariffs, or raise `Unpriced`. `totals` adds them up.

    Time is billed as the periods state it in hours, to the nearest second unless `exact_hours`. `by_clock` takes it
    from their timestamps, where the hours may have been rounded or are left out.
    """
    if not cdr.tariffs or cdr.end_date_time - min(each.start_date_time for each in cdr.charging_periods) > _MAX_LENGTH:
        raise Unpriced("cdr-not-priced")
    stretches = [*_stretches(cdr, by_clock, 1 if exact_hours else SECOND)]
    offered = {each.id.upper(): each for each in cdr.tariffs}
    if not any(each.tariff_id for each in stretches):  # many leave the id out, and mean the tariff that they send
        only = valid_tariff(cdr.tariffs, cdr.start_date_time) or cdr.tariffs[0]
        stretches = [each._replace(tariff_id=only.id.upper()) for each in stretches]
    tariffs = {}
    for name in dict.fromkeys(each.tariff_id for each in stretches if each.tariff_id):
        if name not in offered or (tariff := priceable(offered[name])) is None:
            raise Unpriced("cdr-not-priced")
        if tariff.currency != cdr.currency:
            how = Message("tariff-in-other-currency", currency=tariff.currency)
            raise Unpriced("own-tariff-differs", how=how)
        tariffs[name] = tariff
    days = (stretches[-1].start + stretches[-1].period.length - stretches[0].start) // (24 * HOUR) + 1
    runs = (tariffs[name] for name, _ in itertools.groupby(each.tariff_id for each in stretches) if name)
    if sum(len(each.elements) * len({rule.minutes for rule in each.restrictions}) for each in runs) * days > _MAX_WORK:
        raise Unpriced("cdr-not-priced")
    first = next(iter(tariffs.values()))
    return price_slices(first, Usage(stretches[0].start, zone, ()), _slices(stretches, tariffs, zone))


def priceable(tariff: OcpiTariff) -> Tariff | None:
    """Return a partner's tariff in the form that we price by, or None if its values make no sense."""

    def rounded(value: Any, name: str = "") -> Any:  # a net price is often a gross price divided, with many decimals
        if isinstance(value, dict):
            return {key: rounded(inner, key) for key, inner in value.items()}
        if isinstance(value, list):
            return [*map(rounded, value)]
        return round(value, 3 if name == "vat" else 6) if isinstance(value, float) else value

    return readable_tariff(rounded(tariff.prices()))


def valid_tariff(tariffs: Sequence[OcpiTariff], at: datetime) -> OcpiTariff | None:
    """Return the one of a connector's tariffs that holds at a time, for a driver with a contract and no preference."""
    valid = [
        each
        for each in tariffs
        if each.type in (None, "REGULAR")
        and (each.start_date_time or at) <= at
        and (each.end_date_time is None or at < each.end_date_time)
    ]
    # One that has begun replaces one that names no beginning.
    return max(valid, key=lambda t: (bool(t.type), micros(t.start_date_time) if t.start_date_time else 0), default=None)


def volumes(period: CdrPeriod) -> dict[str, Decimal]:
    """Return a period's dimensions by their type."""
    return {each.type.upper(): each.volume for each in period.dimensions}


def is_reservation(cdr: Cdr) -> bool:
    """Say whether a CDR is for a reservation alone."""
    used = {kind for period in cdr.charging_periods for kind, volume in volumes(period).items() if volume}
    return used == {"RESERVATION_TIME"} and not cdr.total_energy


def _stretches(cdr: Cdr, by_clock: bool, tick: int) -> Iterator[_Stretch]:
    periods = sorted(cdr.charging_periods, key=lambda each: each.start_date_time)
    stated = [*map(volumes, periods)]
    edges = [*(micros(each.start_date_time) for each in periods), micros(cdr.end_date_time)]
    lengths = [max(end - start, 0) for start, end in itertools.pairwise(edges)]
    expired = is_reservation(cdr) and not cdr.session_id
    has_times = any(TIMES.keys() & each.keys() for each in stated)
    at = edges[0]
    for period, given, length, energy in zip(periods, stated, lengths, _energies(cdr, stated, lengths), strict=True):
        # Four decimals of an hour are finer than a second, and a hair too much would begin another step.
        times = {TIMES[kind]: round(given[kind] * HOUR / tick) * tick for kind in TIMES if given.get(kind, 0) > 0}
        if by_clock and (not has_times or (len(times) == 1 and abs(sum(times.values()) - length) <= _ROUNDED_HOURS)):
            times = {next(iter(times), "charging"): length}
        times = times or {"charging": 0}
        drawing = "charging" if "charging" in times else next(reversed(times))
        for activity, billed in times.items():
            # No stretch is empty, so that its start tells it from the next.
            span = max(length * billed // sum(times.values()) if len(times) > 1 else length, 1)
            drawn = energy if activity == drawing else 0
            kw = _level(given, "POWER", drawn * HOUR / span / KWH)
            kind = "reservation_expired" if expired and activity == "reservation" else activity
            use = ChargingPeriod(kind, span, drawn, kw, _level(given, "CURRENT", kw * 1000 / _VOLTS))
            yield _Stretch(at, use, Fraction(billed), period.tariff_id and period.tariff_id.upper())
            at += span


def _energies(cdr: Cdr, stated: Sequence[Mapping[str, Decimal]], lengths: Sequence[int]) -> list[int]:
    """Return each period's energy. Where none states any, the total is spread over the time of charging."""
    if any("ENERGY" in each for each in stated):
        return [round(each.get("ENERGY", 0) * KWH) for each in stated]
    charging = ["TIME" in each or not TIMES.keys() & each.keys() for each in stated]
    weights = [
        length + 1 if charges or not any(charging) else 0 for length, charges in zip(lengths, charging, strict=True)
    ]
    total, whole = round(cdr.total_energy * KWH), sum(weights)
    so_far = [total * weight // whole for weight in itertools.accumulate(weights, initial=0)]
    return [after - before for before, after in itertools.pairwise(so_far)]


def _level(given: Mapping[str, Decimal], kind: str, otherwise: float) -> float:
    return next((float(given[name]) for name in (f"MAX_{kind}", f"MIN_{kind}", kind) if name in given), otherwise)


def _slices(stretches: Sequence[_Stretch], tariffs: Mapping[str, Tariff], zone: tzinfo) -> Iterator[Slice]:
    """Yield the slices of each run of periods under one tariff, with the time that is billed as their length."""
    duration, energy = 0, Fraction()
    for name, group in itertools.groupby(stretches, key=lambda each: each.tariff_id):
        run = [*group]
        starts, periods = [each.start for each in run], [each.period for each in run]
        if name:
            # Restrictions count the duration and the energy from the start of the charging session.
            before = [ChargingPeriod("charging", duration, energy)] if duration else []
            for piece in slices(tariffs[name], Usage(starts[0] - duration, zone, before + periods)):
                if piece.start >= starts[0]:
                    own = run[bisect_right(starts, piece.start) - 1]
                    yield piece._replace(length=own.billed * piece.length / own.period.length)
        duration += sum(each.length for each in periods if each.activity in ("charging", "parking"))
        energy += sum(each.energy for each in periods)
