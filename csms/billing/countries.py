"""Telling a party's country from its other details, where nobody has typed it."""

import functools
from importlib import resources

_VAT_PREFIXES = {"EL": "GR", "XI": "GB"}  # those that are not their country's code


def country_of_vat_id(vat_id: str | None) -> str | None:
    """Return the country that a VAT id begins with. A national tax number begins with none."""
    prefix = (vat_id or "").strip()[:2].upper()
    return _VAT_PREFIXES.get(prefix) or (prefix if prefix in _countries() else None)


def country_of_zone(zone: str) -> str | None:
    """Return the country of a time zone such as Europe/Oslo."""
    return _zones().get(zone)


@functools.cache
def _countries() -> frozenset[str]:
    return frozenset(_zones().values())


@functools.cache
def _zones() -> dict[str, str]:
    table = (resources.files("tzdata.zoneinfo") / "zone.tab").read_text(encoding="utf-8")
    rows = [line.split("\t") for line in table.splitlines() if not line.startswith("#")]
    return {zone: country for country, _, zone, *_ in rows}
