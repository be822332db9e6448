"""Turns how a charging session went into OCPI's charging periods, with a new one wherever a price changes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from csms.common.money import to_places
from csms.db.pool import Db
from csms.roaming.ocpi.cpo.tariffs.offers import usual_id
from csms.roaming.ocpi.cpo.tariffs.terms import PLACES
from csms.roaming.ocpi.objects.cdrs import CdrDimension, CdrPeriod
from csms.sessions.cost.session_costs import load_usages
from csms.tariffs.ocpi import Dimension, PriceComponent, Tariff, free_of_charge
from csms.tariffs.pricing.calculation import Unpriced, hourly_price, surcharge
from csms.tariffs.pricing.slices import Slice, slices
from csms.tariffs.pricing.usage import HOUR, KWH, SECOND, Exact, Usage, instant
from csms.tariffs.versions import load_versions


class SamePrices(NamedTuple):
    """A time with one activity and one set of prices. That of energy includes the hourly price and a surcharge."""

    start: int  # in whole seconds since 1970
    prices: dict[Dimension, PriceComponent]
    slices: list[Slice]


def by_price(tariff: Tariff, usage: Usage) -> list[SamePrices]:
    """Cut a usage wherever the activity or a price changes. What is over within its first second joins the next."""
    priced = [(piece, _prices(tariff, usage, piece)) for piece in slices(tariff, usage)]
    found: list[SamePrices] = []
    for (prices, _), run in itertools.groupby(priced, key=lambda each: (each[1], [*_state(tariff, each[0])])):
        pieces = [piece for piece, _ in run]
        start = int(pieces[0].start // SECOND)
        if found and found[-1].start == start:
            brief = found.pop()
            found.append(SamePrices(start, brief.prices | prices, brief.slices + pieces))
        else:
            found.append(SamePrices(start, prices, pieces))
    return found


def _state(tariff: Tariff, piece: Slice) -> Iterator[object]:
    """Yield the activity, and on which side of each restriction the power and the current are."""
    yield piece.activity
    for rule in tariff.restrictions:
        yield from (piece.period.kw < limit for limit in (rule.min_power, rule.max_power) if limit)
        yield from (piece.period.amps < limit for limit in (rule.min_current, rule.max_current) if limit)


def _prices(tariff: Tariff, usage: Usage, piece: Slice) -> dict[Dimension, PriceComponent]:
    prices = dict(piece.components)
    if tariff.hourly_prices and (energy := prices.pop("ENERGY", None)) and piece.energy:
        prices["ENERGY"] = energy.model_copy(update={"price": energy.price + hourly_price(usage, piece.start)})
    if extra := surcharge(tariff, usage.priority):
        added = PriceComponent(type="ENERGY", price=extra.price, vat=extra.vat, step_size=1)
        prices["ENERGY"] = _sum(prices["ENERGY"], added) if "ENERGY" in prices else added
    return prices


def _sum(one: PriceComponent, other: PriceComponent) -> PriceComponent:
    """Return one price for two. OCPI gives it one rate of VAT, so different rates are averaged."""
    price, vat = one.price + other.price, one.vat
    if other.vat != vat and price:
        vat = to_places((one.price * (vat or 0) + other.price * (other.vat or 0)) / price, 3)
    return one.model_copy(update={"price": price, "vat": vat})


def as_periods(tariff: Tariff, runs: Sequence[SamePrices], tariff_id: str) -> list[CdrPeriod]:
    """Return OCPI's periods.

    It is the running sums that are rounded, so the volumes add up. They are rounded down, since a hair too much, as
    in 0.1667 h for ten minutes, would begin another step.
    """
    sums: dict[str, Fraction] = {}

    def volume(kind: str, amount: Fraction) -> Decimal:
        before = sums.get(kind, Fraction())
        sums[kind] = before + amount * 10**PLACES
        return Decimal(math.floor(sums[kind]) - math.floor(before)).scaleb(-PLACES)

    return [
        CdrPeriod(
            start_date_time=instant(run.start * SECOND),
            tariff_id=tariff_id,
            dimensions=[
                *(CdrDimension(type=kind, volume=volume(kind, amount)) for kind, amount in _amounts(tariff, run)),
                *_draws(tariff, run),
            ],
        )
        for run in runs
    ]


def _amounts(tariff: Tariff, run: SamePrices) -> Iterator[tuple[str, Fraction]]:
    """Yield what can be billed. A pause of ours is neither kind of time, and nor is the grace time of an idle fee."""

    def length_of(activity: str) -> Exact:
        return sum(piece.length for piece in run.slices if piece.activity == activity)

    yield "ENERGY", Fraction(sum(piece.energy for piece in run.slices), KWH)
    if charging := length_of("charging"):
        yield "TIME", Fraction(charging, HOUR)
    is_grace = "PARKING_TIME" not in run.prices and any(rule.min_idle_duration for rule in tariff.restrictions)
    if (parking := length_of("parking")) and not is_grace:
        yield "PARKING_TIME", Fraction(parking, HOUR)


def _draws(tariff: Tariff, run: SamePrices) -> Iterator[CdrDimension]:
    """Yield the power and the current, where a price depends on them."""
    for name, field in (("power", "kw"), ("current", "amps")):
        if any(getattr(rule, f"{end}_{name}") for rule in tariff.restrictions for end in ("min", "max")):
            values = [to_places(Decimal(getattr(piece.period, field)), PLACES) for piece in run.slices]
            yield CdrDimension(type=f"MIN_{name.upper()}", volume=min(values))
            yield CdrDimension(type=f"MAX_{name.upper()}", volume=max(values))


async def charging_periods(db: Db, session_ids: list[int]) -> dict[int, list[CdrPeriod]]:
    """Return the periods of charging sessions, by their ids. One that is running has them up to its last reading."""
    rows = await db.fetch("select id, tariff_version_id from sessions where id = any($1)", session_ids)
    tariffs, usages = await load_versions(db, (key for _, key in rows)), await load_usages(db, session_ids)
    found = {}
    for session_id, version_id in rows:
        tariff = tariffs.get(version_id) or free_of_charge("EUR")
        try:
            runs = by_price(tariff, usages[session_id])
        except Unpriced:  # an hourly price is yet to come
            runs = by_price(tariff.model_copy(update={"hourly_prices": None}), usages[session_id])
        found[session_id] = as_periods(tariff, runs, usual_id(version_id))
    return found
