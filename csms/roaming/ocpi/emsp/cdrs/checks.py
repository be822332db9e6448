"""Comparing a CDR with its periods, its tariffs and its signed readings. What differs is held for a person. No I/O."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from csms.billing.peer_bills.price_check import ROUNDING
from csms.common.messages import Message
from csms.common.money import from_euros, round_money
from csms.roaming.ocpi.emsp.cdrs.pricing import TIMES, price_cdr, priceable, volumes
from csms.roaming.ocpi.objects.cdrs import Cdr
from csms.roaming.ocpi.objects.tariffs import OcpiTariff
from csms.sessions.signed.public_keys import read_key
from csms.sessions.signed.verification import SignatureStatus, verify
from csms.tariffs.pricing.calculation import CostLine, Unpriced, totals
from csms.tariffs.pricing.slices import depends_on_the_clock

# What rounding may add up to: once, and for each period.
_KWH, _KWH_EACH = Decimal("0.01"), Decimal("0.0005")
_HOURS, _HOURS_EACH = Decimal("0.02"), Decimal("0.0003")
_MINUTE = timedelta(minutes=1)
_BAD_SIGNATURES = SignatureStatus.INVALID, SignatureStatus.METER_ERROR, SignatureStatus.MISMATCH


class Repriced(NamedTuple):
    """The pricing that comes closest to a CDR's total, and how it differs if it does."""

    lines: list[CostLine]
    difference: Message | None


def check_cdr(cdr: Cdr, zone: str | None, published: Sequence[OcpiTariff]) -> Repriced:
    """Price a CDR again, and say why it must be held. `published` has the tariffs that held when it began."""
    try:
        lines, how = _reprice(cdr, zone, may_be_less=False)
    except Unpriced as error:
        is_free = not (cdr.total_cost.excl_vat or cdr.total_cost.incl_vat)
        return Repriced([], None if is_free else error.message)
    own = how and Message("own-tariff-differs", how=how)
    if cdr.total_cost.incl_vat is None:  # the driver pays the VAT of its own tariff, so that is compared too
        cdr = cdr.changed(total_cost=cdr.total_cost.changed(incl_vat=gross_of(cdr, lines)))
    return Repriced(lines, _check_sums(cdr) or own or _check_quote(cdr, zone, published) or _check_signed(cdr))


def gross_of(cdr: Cdr, priced: list[CostLine]) -> Decimal:
    """Return a CDR's rounded total with VAT. Where it states none, that follows from the `priced` lines."""
    cost, (net, gross) = cdr.total_cost, totals(priced)
    with_vat = gross / net if 0 < net <= gross <= 2 * net else 1
    return round_money(Fraction(cost.excl_vat) * with_vat if cost.incl_vat is None else cost.incl_vat, cdr.currency)


def _reprice(cdr: Cdr, zone: str | None, *, may_be_less: bool) -> Repriced:
    tried = []
    for each in _zones(cdr, zone):
        for by_clock in (False, True):
            lines = price_cdr(cdr, each, by_clock=by_clock)
            tried.append(Repriced(lines, _difference(cdr, lines, may_be_less)))
            if tried[-1].difference is None:
                return tried[-1]
    return min(tried, key=lambda each: abs(totals(each.lines).net - Fraction(cdr.total_cost.excl_vat)))


def _difference(cdr: Cdr, lines: list[CostLine], may_be_less: bool) -> Message | None:
    currency, cost, (net, gross) = cdr.currency, cdr.total_cost, totals(lines)
    slack = Fraction(from_euros(ROUNDING, currency))
    for code, billed, expected in ("tariff-gives-other", cost.excl_vat, net), ("cdr-other-vat", cost.incl_vat, gross):
        more = 0 if billed is None else Fraction(billed) - expected
        if more > slack or (-more > slack and not may_be_less):
            return Message(code, expected=round_money(expected, currency), currency=currency, billed=billed)
    return None


def _zones(cdr: Cdr, name: str | None) -> Iterator[tzinfo]:
    """Yield the Location's time zone. If we do not know it, yield each that its country has."""
    if not any(depends_on_the_clock(tariff) for tariff in map(priceable, cdr.tariffs or ()) if tariff):
        yield UTC
    else:
        yield from _distinct([name] if name else [], cdr.start_date_time) or _of_country(cdr)


def _of_country(cdr: Cdr) -> list[tzinfo]:
    from babel.core import get_global  # its tables are large, and seldom needed

    code = cdr.cdr_location.country.upper()
    names = get_global("territory_zones").get(get_global("territory_aliases").get(code, [code])[0], [])
    return _distinct(names, cdr.start_date_time) or _distinct(sorted(available_timezones()), cdr.start_date_time)


def _distinct(names: Sequence[str], at: datetime) -> list[tzinfo]:
    """Return one zone for each local time that these show at an instant."""
    zones: dict[timedelta | None, tzinfo] = {}
    for name in names:
        with contextlib.suppress(ZoneInfoNotFoundError, ValueError, OSError):
            zones.setdefault(at.astimezone(zone := ZoneInfo(name)).utcoffset(), zone)
    return [*zones.values()]


def _check_sums(cdr: Cdr) -> Message | None:
    """Check that the periods lie within the charging session, and bill no more than its totals."""
    sums: dict[str, Decimal] = defaultdict(Decimal)
    for period in cdr.charging_periods:
        if not cdr.start_date_time - _MINUTE <= period.start_date_time <= cdr.end_date_time + _MINUTE:
            return Message("cdr-periods-differ", field="start_date_time")
        for kind, volume in volumes(period).items():
            if volume < 0 and kind in ("ENERGY", *TIMES):  # it would hide too much in another period
                return Message("cdr-periods-differ", field="total_energy" if kind == "ENERGY" else "total_time")
            sums[kind] += volume
    count = len(cdr.charging_periods)
    if "ENERGY" in sums and abs(sums["ENERGY"] - cdr.total_energy) > _KWH + count * _KWH_EACH:
        return Message("cdr-periods-differ", field="total_energy")
    # A period need not state a time that costs nothing, so the periods may come to less.
    length = Decimal((cdr.end_date_time - cdr.start_date_time).total_seconds()) / 3600
    for field, kinds, total in (
        ("total_time", ("TIME", "PARKING_TIME"), cdr.total_time),
        ("total_parking_time", ("PARKING_TIME",), cdr.total_parking_time),
        ("end_date_time", TIMES, length),
    ):
        if total is not None and sum(sums[kind] for kind in kinds) > total + _HOURS + count * _HOURS_EACH:
            return Message("cdr-periods-differ", field=field)
    return None


def _check_quote(cdr: Cdr, zone: str | None, published: Sequence[OcpiTariff]) -> Message | None:
    """Check that a CDR is no dearer than by the published tariffs: those of the same ids, or else the first."""
    if not published:
        return None
    by_id = {each.id.upper(): each for each in published}
    own = cdr.tariffs or []
    quoted = [by_id.get(each.id.upper(), published[0]).changed(id=each.id) for each in own]
    if [each.prices() for each in quoted] == [each.prices() for each in own]:
        return None
    if other := next((each.currency for each in quoted if each.currency != cdr.currency), None):
        return Message("quoted-tariff-differs", how=Message("tariff-in-other-currency", currency=other))
    with contextlib.suppress(Unpriced):  # then no driver was shown it
        if how := _reprice(cdr.changed(tariffs=quoted), zone, may_be_less=True).difference:
            return Message("quoted-tariff-differs", how=how)
    return None


def signed_readings(cdr: Cdr) -> tuple[list[str], list[str]]:
    """Return a CDR's signed values, and its meter's key if we can read that."""
    if cdr.signed_data is None:
        return [], []
    key = read_key(cdr.signed_data.public_key or "")
    return [each.signed_data for each in cdr.signed_data.signed_values], [key] if key else []


def _check_signed(cdr: Cdr) -> Message | None:
    values, keys = signed_readings(cdr)
    verdict = verify(values, (), keys, cdr.end_date_time - cdr.start_date_time)
    is_more = verdict.energy_wh is not None and cdr.total_energy - _KWH > verdict.energy_wh / 1000
    return Message("cdr-signed-readings-differ") if is_more or verdict.status in _BAD_SIGNATURES else None
