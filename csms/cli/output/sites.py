"""Sites and their load, for people."""

import contextlib
import sys
import textwrap
import time
from collections.abc import Callable
from typing import Any

import click

from csms.cli.calling import call
from csms.cli.custom_commands import CustomCommand
from csms.cli.manifest import CommandSpec, manifest
from csms.cli.output.tables import Record, render, table
from csms.common.text import printable

_CAR_COLUMNS = ["session", "charger", "connector", "token", "provider", "priority", "limit_amps", "drawn_amps"]
_BAR_WIDTH, _WATCH_SECONDS = 30, 1


def _headline(site: Record) -> str:
    load = f"{site['allotted_amps'] or 0} of {site['limit_amps']} A allotted"
    if site["limit_amps"] is None:
        load = "not managed"
    elif site["mode"] == "observe":
        load = f"only observed, or it would have {load}"
    alerts = f"; {site['alerts']} to see in: csms alert list" if site["alerts"] else ""
    return f"{printable(site['site'])}: {load}, {site['online']} of {site['chargers']} chargers online{alerts}"


def _cars_and_notes(site: Record, more: list[str]) -> list[str]:
    cars = table(site["cars"], [*_CAR_COLUMNS, *more, "energy_wh", "reason"]) if site["cars"] else ["No cars."]
    return [*cars, *map(printable, site["notes"])]


def _status(sites: list[Record]) -> str:
    if not sites:
        return "There are no sites yet. Add one with: csms site add NAME --limit-amps A"
    return "\n\n".join("\n  ".join([_headline(site), *_cars_and_notes(site, [])]) for site in sites)


def _bar(phase: Record) -> str:
    def width(amps: float) -> int:
        return round(_BAR_WIDTH * amps / max(phase["limit_amps"], 1))

    building, allotted = phase["building_amps"], phase["allotted_amps"]
    ends = {"=": building, "#": building + min(phase["drawn_amps"], allotted), "+": building + allotted}
    bar = ""
    for sign, amps in ends.items():
        bar = bar.ljust(width(amps), sign)
    return bar.ljust(_BAR_WIDTH, ".")[:_BAR_WIDTH] + ("!" if allotted and ends["+"] > phase["limit_amps"] else "")


def _picture(site: Record) -> str:
    lines = [_headline(site), ""]
    if site["circuits"]:
        columns = ["circuit", "phase", "load", "limit_amps", "building_amps", "allotted_amps", "drawn_amps", "meter"]
        lines += table([{**phase, "load": _bar(phase)} for phase in site["circuits"]], columns)
        lines += ["= the building   # drawn by cars   + allotted to them   . free   ! over the limit", ""]
    return "\n".join([*lines, *_cars_and_notes(site, ["phases"])])


def _watch(spec: CommandSpec, fields: Record, values: Record) -> Any:
    site = call(spec, fields)
    with contextlib.suppress(KeyboardInterrupt):
        while sys.stdout.isatty() and not values["as_json"]:
            click.echo(f"\x1b[H\x1b[2J{_picture(site)}\n\n{time.strftime('%H:%M:%S')}; Ctrl-C ends it")
            time.sleep(_WATCH_SECONDS)
            site = call(spec, fields)
    return site


def _new_car(share: Record) -> str:
    gets = f"{share['amps']} A" if share["amps"] else "nothing"
    if share["longest_wait_hours"]:
        gets += (
            f" for {share['hours_a_day']} hours a day, and waits up to {share['longest_wait_hours']} hours for its turn"
        )
    return f"With no server, a new car gets {gets}, on:"


def _test(test: Record) -> str:
    state = {"ended": "", "running": f": {test['doing']}", "interrupted": ": it was interrupted; run it again"}
    heading = f"The test of {printable(test['charger'])}{state[test['state']]}"
    return "\n".join([heading, *(table(test["steps"]) if test["steps"] else [])])


def _follow_test(spec: CommandSpec, fields: Record, _values: Record) -> Any:
    test, shown = call(spec, fields), None
    while test["state"] == "running":
        if test["doing"] != shown:
            click.echo(shown := test["doing"], err=True)
        time.sleep(_WATCH_SECONDS)
        test = call(manifest()["commands"]["charger test-result"], {"id": fields["id"]})
    return test


def _check(check: Record) -> str:
    lines = [textwrap.fill(f"{printable(check['site'])}: {printable(check['verdict'])}", 116)]
    if check["without_server"]:
        lines += ["", *("  " + line for line in table(check["without_server"]))]
    said = [(_new_car(each), each) for each in check["new_cars"]] + [
        (each["advice"], each) for each in check["findings"]
    ]
    for text, about in said:
        names = textwrap.fill(printable(", ".join(about["chargers"])), 116, initial_indent="  ", subsequent_indent="  ")
        lines += ["", textwrap.fill(text, 116), names]
    return "\n".join(
        lines if check["findings"] or not check["safe_without_server"] else [*lines, "", "Nothing is unverified."]
    )


def _meter(meter: Record) -> str:
    if meter["key"] is None:
        return f"The meter shows {', '.join(map(str, meter['amps']))} A, and is polled every {meter['poll_seconds']} s."
    shown = {"POST to": meter["push_url"], "Authorization": f"Bearer {meter['key']}", "fields": meter["fields"]}
    advice = f"Have the meter send JSON more often than every {meter['stale_seconds']} s. The key is shown only now."
    return f"{advice}\n{render(shown)}"


VIEWS: dict[str, Callable[[Any], str]] = {
    "status": _status,
    "site watch": _picture,
    "site check": _check,
    "charger test": _test,
    "charger test-result": _test,
    "session explain": lambda said: printable(said["explanation"]),
    "meter set": _meter,
}
EXTRAS = {"site watch": CustomCommand(list, _watch), "charger test": CustomCommand(list, _follow_test)}
