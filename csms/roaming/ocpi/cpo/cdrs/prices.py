"""Gives a CDR the tariff and the periods from which a peer works out our total. No I/O.

The published tariff is used if it gives that total. Otherwise the CDR gets a tariff of its own, which says what each
period cost. It goes by the time since the start, so it needs no time zone.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from decimal import Decimal
from fractions import Fraction

from csms.billing.model import Bill
from csms.common.money import round_money, to_places
from csms.roaming.ocpi.cpo.cdrs.periods import SamePrices, as_periods, by_price
from csms.roaming.ocpi.cpo.tariffs.terms import FREE_OF_CHARGE, PLACES, bare_tariff, in_ocpi_terms, price_limits
from csms.roaming.ocpi.emsp.cdrs.pricing import price_cdr
from csms.roaming.ocpi.objects.cdrs import Cdr, CdrDimension, CdrPeriod
from csms.roaming.ocpi.objects.tariffs import OcpiPriceComponent, OcpiRestrictions, OcpiTariff, OcpiTariffElement
from csms.roaming.ocpi.objects.types import OcpiPrice
from csms.tariffs.ocpi import PriceComponent, Tariff
from csms.tariffs.pricing.calculation import Unpriced, price, totals
from csms.tariffs.pricing.rounding import rounded_cost
from csms.tariffs.pricing.slices import depends_on_the_clock
from csms.tariffs.pricing.usage import HOUR, SECOND, Usage, micros

_TOTALS = {
    "total_fixed_cost": ("FLAT",),
    "total_energy_cost": ("ENERGY", "PRIORITY"),
    "total_time_cost": ("TIME",),
    "total_parking_cost": ("PARKING_TIME",),
}


def amounts_of(bill: Bill) -> dict[str, object]:
    """Return the fields of a CDR that its bill alone decides. Its times are in whole seconds."""
    start, end = (at.replace(microsecond=0) for at in (bill.start, max(bill.start, bill.end)))
    fields: dict[str, object] = {
        "id": bill.billid,
        "start_date_time": start,
        "end_date_time": end,
        "currency": bill.currency,
        "total_cost": OcpiPrice(excl_vat=bill.amount_excl_vat, incl_vat=bill.amount),
        "total_energy": Decimal(math.floor(bill.energy_wh * 10)).scaleb(-PLACES),
        "total_time": (hours := _hours(micros(end) - micros(start))),
    }
    for name, kinds in _TOTALS.items():
        if lines := [line for line in bill.lines or () if line.type in kinds]:
            fields[name] = OcpiPrice(
                excl_vat=sum(x.amount_excl_vat for x in lines), incl_vat=sum(x.amount for x in lines)
            )
    dimensions = [CdrDimension(type="ENERGY", volume=fields["total_energy"]), CdrDimension(type="TIME", volume=hours)]
    return fields | {"charging_periods": [CdrPeriod(start_date_time=start, dimensions=dimensions)]}


def with_prices(
    cdr: Cdr, bill: Bill, usage: Usage | None, published_id: str, *, zone_is_known: bool, may_have_priority: bool
) -> Cdr:
    """Complete a CDR that has the `amounts_of` its bill. `usage` is ignored unless it still explains that bill."""
    tariff, own = Tariff.model_validate(bill.tariff), bare_tariff(cdr.party, cdr.id, cdr.currency, cdr.last_updated)
    if usage is None or not _explains(usage, tariff, bill):
        return _held_to_total(_as_one_period(cdr, own))
    runs = by_price(tariff, usage)
    idle = sum(period.length for period in usage.periods if period.activity != "charging")
    cdr = cdr.changed(total_parking_time=min(_hours(idle), cdr.total_time))

    def under(terms: OcpiTariff) -> Cdr:
        return cdr.changed(tariffs=[terms], charging_periods=as_periods(tariff, runs, terms.id))

    if zone_is_known or not depends_on_the_clock(tariff):
        bare = own.changed(id=published_id)
        usual = in_ocpi_terms(bare, tariff, may_have_priority=may_have_priority, hourly=usage.hourly, zone=usage.zone)
        if (found := _giving_total(under(usual), bill, usage.zone)) and not _hides_higher(found, bill, usage.zone):
            return found
    itemized = under(own.changed(elements=[*_itemized(runs)] or [FREE_OF_CHARGE], **price_limits(tariff)))
    return _giving_total(itemized, bill, usage.zone) or _held_to_total(itemized)


def _explains(usage: Usage, tariff: Tariff, bill: Bill) -> bool:
    """Say whether a charging session is still as it was billed."""
    try:
        cost = rounded_cost(price(tariff, usage), tariff.currency)
    except Unpriced:
        return False
    end = usage.start + sum(period.length for period in usage.periods)
    is_same_time = abs(usage.start - micros(bill.start)) + abs(end - micros(max(bill.start, bill.end))) < SECOND
    is_same_energy = sum(period.energy for period in usage.periods) == bill.energy_wh * 1000
    return is_same_time and is_same_energy and (cost.net, cost.gross) == (bill.amount_excl_vat, bill.amount)


def _giving_total(cdr: Cdr, bill: Bill, zone: tzinfo) -> Cdr | None:
    """Return the CDR if a peer gets our total from it, perhaps with a time that is rounded the other way."""
    with contextlib.suppress(Unpriced):
        if not (miss := max(_misses(cdr, bill, zone))):
            return cdr
        if _is_rounding(miss, cdr.currency):
            return next((other for other in _with_other_times(cdr, bill) if not any(_misses(other, bill, zone))), None)
    return None


def _hides_higher(cdr: Cdr, bill: Bill, zone: tzinfo) -> bool:
    """Say whether only the least price makes the totals agree. A peer who reads the prices otherwise could pass it."""
    ours = sum(line.amount_excl_vat for line in bill.lines or () if line.type == "MIN_PRICE")
    theirs = sum(line.net for line in price_cdr(cdr, zone) if line.type == "MIN_PRICE") if ours else 0
    return not _is_rounding(Fraction(ours) - theirs, cdr.currency)


def _is_rounding(difference: Fraction | Decimal, currency: str) -> bool:
    """Say whether a difference rounds to one cent at most, or whatever the smallest unit is."""
    return not round_money(difference / 3, currency)


def _misses(cdr: Cdr, bill: Bill, zone: tzinfo) -> Iterator[Decimal]:
    """Yield how far a peer's totals are from ours, whether it takes the hours as they stand or in whole seconds."""
    sums: list[Sequence[Fraction | Decimal]] = [totals(price_cdr(cdr, zone, exact_hours=e)) for e in (True, False)]
    if limited := [line.type.lower() for line in bill.lines or () if line.type in ("MIN_PRICE", "MAX_PRICE")]:
        # Peers differ on the VAT of an amount that is raised or cut, unless it is the limit's own.
        limits = [getattr(tariff, limited[-1]) for tariff in cdr.tariffs or ()]
        sums += [(limit.excl_vat, limit.incl_vat) for limit in limits if limit]
    for net, gross in sums:
        yield abs(round_money(net, cdr.currency) - bill.amount_excl_vat)
        yield abs(round_money(gross, cdr.currency) - bill.amount)


def _with_other_times(cdr: Cdr, bill: Bill) -> Iterator[Cdr]:
    """Yield the CDR with the last time of a billed kind about a second longer or shorter at most."""
    periods, billed = cdr.charging_periods, {line.type for line in bill.lines or ()} & {"TIME", "PARKING_TIME"}
    last = {
        each.type: (n, each) for n, period in enumerate(periods) for each in period.dimensions if each.type in billed
    }
    for units, (n, time) in itertools.product((1, -1, 2, -2, 3, -3), last.values()):
        if (volume := time.volume + Decimal(units).scaleb(-PLACES)) > 0:
            dimensions = [each.changed(volume=volume) if each is time else each for each in periods[n].dimensions]
            yield cdr.changed(
                charging_periods=[*periods[:n], periods[n].changed(dimensions=dimensions), *periods[n + 1 :]]
            )


def _itemized(runs: Sequence[SamePrices]) -> Iterator[OcpiTariffElement]:
    for fee in [run.prices["FLAT"] for run in runs if "FLAT" in run.prices][:1]:
        yield OcpiTariffElement(price_components=[_component(fee)])
    metered = [(run.start - runs[0].start, [c for c in run.prices.values() if c.type != "FLAT"]) for run in runs]
    changes = [next(same) for _, same in itertools.groupby(metered, key=lambda each: each[1])]
    for (since, components), until in zip(changes, [*(start for start, _ in changes[1:]), None], strict=True):
        rule = OcpiRestrictions(min_duration=since or None, max_duration=until) if len(changes) > 1 else None
        if components:
            yield OcpiTariffElement(price_components=[*map(_component, components)], restrictions=rule)


def _component(own: PriceComponent) -> OcpiPriceComponent:
    unit_price = to_places(max(own.price, Decimal(0)), PLACES)  # an hourly price can be negative, which peers refuse
    return OcpiPriceComponent(type=own.type, price=unit_price, vat=own.vat, step_size=own.step_size or 1)


def _as_one_period(cdr: Cdr, own: OcpiTariff) -> Cdr:
    """Describe a bill whose charging session has changed since: its energy at the average price, and a fee."""
    net, energy = cdr.total_cost.excl_vat, cdr.total_energy_cost.excl_vat if cdr.total_energy_cost else Decimal(0)
    energy = min(max(energy, Decimal(0)), net) if cdr.total_energy else Decimal(0)
    vat = to_places(100 * ((cdr.total_cost.incl_vat or net) / net - 1), 2) if net else None
    components = [
        OcpiPriceComponent(type="ENERGY", price=to_places(energy / (cdr.total_energy or 1), PLACES), vat=vat),
        OcpiPriceComponent(type="FLAT", price=net - energy, vat=vat),
    ]
    return cdr.changed(
        tariffs=[own.changed(elements=[OcpiTariffElement(price_components=components)])],
        charging_periods=[period.changed(tariff_id=own.id) for period in cdr.charging_periods],
    )


def _held_to_total(cdr: Cdr) -> Cdr:
    """Settle what four decimals cannot say, mostly a cent, by making the total the least and the highest price."""
    limits = {"min_price": cdr.total_cost, "max_price": cdr.total_cost}
    return cdr.changed(tariffs=[tariff.changed(**limits) for tariff in cdr.tariffs or ()])


def _hours(length: int) -> Decimal:
    return to_places(Fraction(length, HOUR), PLACES)
