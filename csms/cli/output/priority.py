"""The report on emergency vehicles, for people."""

from collections.abc import Callable
from typing import Any

from csms.cli.custom_commands import SAVED
from csms.cli.output.tables import Record, render

_VISIT = ["session", "arrived_at", "token", "provider", "level", "site", "charger", "first_current", "full_current"]


def _report(report: Record) -> str:
    delays = [
        {"session": visit["session"], **delay, "causes": "; ".join(cause["text"] for cause in delay["causes"])}
        for visit in report["visits"]
        for delay in visit["delays"]
    ]
    about = {"since": report["since"], "until": report["until"], "sites": report["sites"] or "all"}
    about |= {"recorded_since": report["recorded_since"]} if report["recorded_since"] else {}
    parts = {
        "Visits": render(report["visits"], _VISIT),
        "Waits and shortfalls": render(delays),
        "Refusals": render(report["refusals"]),
        "Bays that were offline or faulted": render(report["bay_outages"]),
    }
    return "\n\n".join([render(about | report["totals"]), *(f"{title}:\n{text}" for title, text in parts.items())])


VIEWS: dict[str, Callable[[Any], str]] = {"priority report": _report}
EXTRAS = {"priority print": SAVED}
