"""Says a tariff of ours in OCPI's terms. Where those cannot say it exactly, they say the most that it costs. No I/O."""

import itertools
import math
from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime, timedelta, tzinfo
from decimal import ROUND_CEILING, Decimal
from typing import Any

from csms.common.messages import Message
from csms.common.money import MAX_PER_KWH, from_euros, round_money, to_places
from csms.roaming.ocpi.objects.tariffs import OcpiPriceComponent, OcpiRestrictions, OcpiTariff, OcpiTariffElement
from csms.roaming.ocpi.objects.types import OcpiDisplayText, OcpiPrice, Party
from csms.tariffs.ocpi import PriceComponent, Tariff, TariffElement, TariffRestrictions
from csms.tariffs.pricing.usage import PriceInterval, instant
from csms.tariffs.wording import price_list

PLACES = 4  # of every number in OCPI
FREE_OF_CHARGE = OcpiTariffElement(price_components=[OcpiPriceComponent(type="FLAT", price=Decimal(0), step_size=1)])

_MAX_TEXT = 512
_ALWAYS = TariffRestrictions()


def bare_tariff(us: Party, tariff_id: str, currency: str, at: datetime) -> OcpiTariff:
    """Return a tariff that is free of charge, which is also what others are made from."""
    return OcpiTariff(**us._asdict(), id=tariff_id, currency=currency, elements=[FREE_OF_CHARGE], last_updated=at)


def in_ocpi_terms(
    bare: OcpiTariff,
    tariff: Tariff,
    *,
    may_have_priority: bool = False,
    hourly: Sequence[PriceInterval] = (),
    zone: tzinfo = UTC,
) -> OcpiTariff:
    """Return `bare` with the prices of a tariff. `hourly` are those of its hourly prices that are known."""
    elements = _whatever_the_pauses(tariff.elements)
    is_exact = elements == tariff.elements and not any(rule.min_idle_duration for rule in tariff.restrictions)
    if tariff.hourly_prices:
        elements = _with_hourly_prices(elements, hourly, zone, tariff.currency)
    if tariff.priority_surcharges and may_have_priority:
        elements = _with_surcharge(elements, tariff)
    if elements != tariff.elements:
        elements = _with_steps_as_fee(elements, tariff)
    notes = None
    if not is_exact or tariff.hourly_prices or (tariff.priority_surcharges and may_have_priority):
        notes = [OcpiDisplayText(language="en", text=_note(tariff, elements))]
    return bare.changed(elements=[*map(_element, elements)], tariff_alt_text=notes, **price_limits(tariff))


def price_limits(tariff: Tariff) -> dict[str, OcpiPrice | None]:
    """Return its `min_price` and `max_price`, each with VAT too: OCPI does not say how to work that out."""
    rates = [each.vat for each in tariff.components] + [each.vat for each in tariff.priority_surcharges or ()]
    factor = (100 + max(rate or Decimal(0) for rate in rates)) / 100
    limits: dict[str, OcpiPrice | None] = {}
    for name, limit in (("min_price", tariff.min_price), ("max_price", tariff.max_price)):
        if limit:
            gross = limit.excl_vat * factor if limit.incl_vat is None else limit.incl_vat
            if name == "min_price":  # we add VAT to what has been used, even if the limit has less
                gross = max(gross, round_money(limit.excl_vat * factor, tariff.currency))
            limits[name] = OcpiPrice(excl_vat=_rounded_up(limit.excl_vat), incl_vat=_rounded_up(gross))
    return limits


def _note(tariff: Tariff, published: Sequence[TariffElement]) -> str:
    """Say the prices that are not published as they are. OCPI forbids repeating the others."""
    inexact = [e for e in tariff.elements if e not in published or (e.restrictions or _ALWAYS).min_idle_duration]
    rest = {"elements": inexact or tariff.elements, "min_price": None, "max_price": None}
    note = str(Message("ocpi-tariff-may-be-less", prices=price_list(tariff.model_copy(update=rest))))
    return note if len(note) <= _MAX_TEXT else note[: _MAX_TEXT - 1].rpartition(";")[0] + "…"


def _whatever_the_pauses(elements: Sequence[TariffElement]) -> list[TariffElement]:
    """Raise each price to the highest that we may bill while OCPI would choose it.

    Our durations stand still while we pause a car, and OCPI's do not. Nor does OCPI know for how long a car has idled.
    """
    raised, after_the_end = [], []
    for index, element in enumerate(elements):
        rule = element.restrictions or _ALWAYS
        earlier = [each for each in elements[:index] if _may_still_apply(each.restrictions or _ALWAYS, rule)]
        later = [each for each in elements[index + 1 :] if _may_apply_instead(each.restrictions or _ALWAYS, rule)]
        rivals = [component for each in earlier + later for component in each.price_components]
        if rule.min_duration or rule.min_idle_duration:  # the first fee that applies counts, and this may come too soon
            rivals += [
                component for each in elements for component in each.price_components if component.type == "FLAT"
            ]
        components = [_dearest([own, *(c for c in rivals if c.type == own.type)]) for own in element.price_components]
        raised.append(element.model_copy(update={"price_components": components}))
        unending = [own for own in components if own.price and not _goes_on(own, rule, elements[index + 1 :])]
        if rule.max_duration and unending:
            endless = rule.model_copy(update={"max_duration": None})
            after_the_end.append(TariffElement(price_components=unending, restrictions=endless))
    every = [component for each in after_the_end for component in each.price_components]
    for each in after_the_end:
        components = [_dearest([own, *(c for c in every if c.type == own.type)]) for own in each.price_components]
        raised.append(each.model_copy(update={"price_components": components}))
    return raised


def _may_still_apply(earlier: TariffRestrictions, chosen: TariffRestrictions) -> bool:
    return bool(earlier.max_duration) and _has_begun(earlier, chosen)


def _may_apply_instead(later: TariffRestrictions, chosen: TariffRestrictions) -> bool:
    is_too_soon = (later.min_duration or 0) < (chosen.min_duration or 0) or bool(chosen.min_idle_duration)
    return is_too_soon and _has_begun(later, chosen)


def _has_begun(other: TariffRestrictions, chosen: TariffRestrictions) -> bool:
    return other.reservation == chosen.reservation and (other.min_duration or 0) < (chosen.max_duration or math.inf)


def _goes_on(component: PriceComponent, rule: TariffRestrictions, later: Sequence[TariffElement]) -> bool:
    """Say whether a later element prices this dimension from the end of the rule's duration, whatever else holds."""
    for element in later:
        other = element.restrictions or _ALWAYS
        only_durations = other.model_copy(update={"min_duration": None, "max_duration": None})
        follows = not only_durations.model_dump(exclude_none=True) and (
            (other.min_duration or 0) <= (rule.max_duration or 0) < (other.max_duration or math.inf)
        )
        if follows and any(each.type == component.type for each in element.price_components):
            return True
    return False


def _dearest(components: Sequence[PriceComponent]) -> PriceComponent:
    """Return the first, with the highest price, VAT and step of them all."""
    columns = {name: [getattr(each, name) for each in components] for name in ("price", "vat", "step_size")}
    return components[0].model_copy(update={name: max(all_, key=lambda n: n or 0) for name, all_ in columns.items()})


def _with_hourly_prices(
    elements: Sequence[TariffElement], hourly: Sequence[PriceInterval], zone: tzinfo, currency: str
) -> list[TariffElement]:
    """Put an element for each known hour first. In any other, a kWh costs the most that we believe of a price."""
    energy = [component for each in elements for component in each.price_components if component.type == "ENERGY"]
    if not energy:
        return [*elements]
    base = _dearest(energy)

    def element(per_kwh: Decimal, rule: TariffRestrictions | None = None) -> TariffElement:
        component = base.model_copy(update={"price": max(base.price + per_kwh, Decimal(0))})
        return TariffElement(price_components=[component], restrictions=rule)

    hours = [element(per_kwh, rule) for rule, per_kwh in _by_the_clock(hourly, zone)]
    others = [(each, [c for c in each.price_components if c.type != "ENERGY"]) for each in elements]
    rest = [each.model_copy(update={"price_components": components}) for each, components in others if components]
    return [*hours, element(from_euros(MAX_PER_KWH, currency)), *rest]


def _by_the_clock(hourly: Sequence[PriceInterval], zone: tzinfo) -> Iterator[tuple[TariffRestrictions, Decimal]]:
    """Yield the local times of each price. The hour that comes twice in autumn needs both, and gets the higher."""
    quarter = timedelta(minutes=15)
    known = {
        instant(each.start) + n * quarter: each.per_kwh
        for each in hourly
        for n in range((instant(each.end) - instant(each.start)) // quarter)
    }
    prices: dict[datetime, Decimal] = {}
    for at in known:
        local = at.astimezone(zone)
        both = {local.replace(fold=fold).astimezone(UTC) for fold in (0, 1)}
        if both <= known.keys():
            prices[local.replace(tzinfo=None)] = max(known[each] for each in both)

    def run(numbered: tuple[int, datetime]) -> tuple[date, datetime, Decimal]:
        n, local = numbered
        return local.date(), local - n * quarter, prices[local]

    for (day, _, per_kwh), quarters in itertools.groupby(enumerate(sorted(prices)), key=run):
        starts = [local for _, local in quarters]
        times: dict[str, Any] = {"start_time": f"{starts[0]:%H:%M}", "end_time": f"{starts[-1] + quarter:%H:%M}"}
        yield TariffRestrictions(start_date=day, end_date=day + timedelta(days=1), **times), per_kwh


def _with_surcharge(elements: Sequence[TariffElement], tariff: Tariff) -> list[TariffElement]:
    surcharges = tariff.priority_surcharges or ()
    extra = _dearest([PriceComponent(type="ENERGY", price=s.price, vat=s.vat, step_size=1) for s in surcharges])

    def raised(own: PriceComponent) -> PriceComponent:
        return _dearest([own.model_copy(update={"price": own.price + extra.price}), extra])

    found = [
        each.model_copy(
            update={"price_components": [raised(c) if c.type == "ENERGY" else c for c in each.price_components]}
        )
        for each in elements
    ]
    return found if tariff.energy else [*found, TariffElement(price_components=[extra])]


def _with_steps_as_fee(raised: list[TariffElement], tariff: Tariff) -> list[TariffElement]:
    """Add to the start fee the most that rounding up to a step can cost, where a peer might round up less than we do.

    It may where steps differ, or where it counts some time or energy that we leave free.
    """

    def of_type(kind: str, elements: Sequence[TariffElement], *, always: bool = False) -> list[PriceComponent]:
        rules = ((each, each.restrictions or _ALWAYS) for each in elements)
        counted = (each for each, rule in rules if not rule.reservation and (rule == _ALWAYS or not always))
        return [component for each in counted for component in each.price_components if component.type == kind]

    def is_counted_alike(kind: str) -> bool:
        return bool(of_type(kind, tariff.elements, always=True)) or not of_type(kind, tariff.elements)

    fees = []
    for kind, in_unit in (("ENERGY", 1000), ("TIME", 3600), ("PARKING_TIME", 3600)):
        steps = {each.step_size or 1 for each in of_type(kind, tariff.elements)}
        # Time is rounded only if no parking is billed.
        is_alike = len(steps) == 1 and is_counted_alike(kind) and (kind != "TIME" or is_counted_alike("PARKING_TIME"))
        if steps - {1} and not is_alike:
            most = _dearest(of_type(kind, raised))
            fees.append(most.model_copy(update={"price": most.price * max(steps) / in_unit}))
    if not fees:
        return raised
    start_fees = of_type("FLAT", raised)
    price = sum(each.price for each in fees) + max((each.price for each in start_fees), default=0)
    fee = _dearest(fees + start_fees).model_copy(update={"type": "FLAT", "price": price, "step_size": 1})
    return [TariffElement(price_components=[fee]), *raised]


def _element(element: TariffElement) -> OcpiTariffElement:
    rule = element.restrictions or _ALWAYS
    given = {name: value for name, value in rule if name in OcpiRestrictions.model_fields and value not in (None, [])}
    if len(set(rule.minutes)) == 1:  # the whole day, which others may read as no time at all
        given = {name: value for name, value in given.items() if not name.endswith("_time")}
    given |= {name: to_places(Decimal(n), PLACES) for name, n in given.items() if isinstance(n, float | Decimal)}
    return OcpiTariffElement(
        price_components=[
            OcpiPriceComponent(type=c.type, price=_rounded_up(c.price), vat=c.vat, step_size=c.step_size or 1)
            for c in element.price_components
        ],
        restrictions=OcpiRestrictions(**given) if given else None,
    )


def _rounded_up(price: Decimal) -> Decimal:
    return price.quantize(Decimal(1).scaleb(-PLACES), ROUND_CEILING)
