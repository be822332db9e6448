"""Sites and their load, for people."""

from collections.abc import Callable
from typing import Any

from csms.cli.extras import Extra
from csms.cli.tables import Record, table
from csms.text import printable

_CAR_COLUMNS = [
    "session",
    "charger",
    "connector",
    "token",
    "provider",
    "limit_amps",
    "drawn_amps",
    "energy_wh",
    "reason",
]


def _status(sites: list[Record]) -> str:
    if not sites:
        return "There are no sites yet. Add one with: csms site add NAME --limit-amps A"
    blocks = []
    for site in sites:
        load = (
            "not managed"
            if site["limit_amps"] is None
            else f"{site['allotted_amps'] or 0} of {site['limit_amps']} A allotted"
        )
        lines = [f"{printable(site['site'])}: {load}, {site['online']} of {site['chargers']} chargers online"]
        lines += table(site["cars"], _CAR_COLUMNS) if site["cars"] else ["No cars."]
        blocks.append("\n  ".join([*lines, *map(printable, site["notes"])]))
    return "\n\n".join(blocks)


VIEWS: dict[str, Callable[[Any], str]] = {"status": _status}
EXTRAS: dict[str, Extra] = {}
