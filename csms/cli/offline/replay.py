"""`csms replay`."""

import contextlib
import functools
import json
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TextIO

import click

from csms.analysis.reporting.progress import Progress
from csms.analysis.reporting.saving import saving
from csms.cli.calling import call, provider_zone
from csms.cli.manifest import manifest
from csms.cli.offline._replay_options import MIN_AMPS, options
from csms.cli.output.tables import Record
from csms.cli.remote import example
from csms.common.text import printable
from csms.tabular.columns import Hints
from csms.tabular.export import as_csv

if TYPE_CHECKING:
    from csms.analysis.replay.demand import ReplayDemand
    from csms.analysis.replay.findings import Findings
    from csms.analysis.replay.model import ReplayVisit
    from csms.analysis.replay.simulation import Trace
    from csms.analysis.replay.wording import Rows


def command() -> click.Command:
    return click.Command(
        "replay",
        callback=_run,
        params=options(),
        help="Try a limit on past charging records.\n\n"
        "It shows what each policy would have delivered, beside the most that any could. FILE is a CSV file or "
        "a workbook with "
        "session_id, user_id, arrival, departure and energy_kwh, and optionally requested_kwh and requested_departure. "
        "Only --site needs a server.",
        epilog=example(
            "csms replay --sample --limit-amps 32 --report replay.html",
            "csms replay records.csv --timezone Europe/Oslo --sweep --target 98",
            "csms replay --site yard --scale 2",
            "csms replay --site estate --building-amps 22 --sweep 63:80",
        ),
    )


def _run(**values: Any) -> None:
    given = SimpleNamespace(**values)
    _check(given)
    with Progress() as progress, contextlib.ExitStack() as stack:
        trace, report = (path and stack.enter_context(saving(path)) for path in (given.trace, given.report))
        findings = _replay(given, progress, trace, report)
    if given.as_json:
        click.echo(json.dumps(findings.as_json()))
    else:
        wrote = [f"Wrote {path}" for path in (given.trace, given.report) if path]
        hint = ["--sweep finds the smallest limit that is enough, and --report FILE.html draws it."]
        lines = [*_for_people(findings), "", *findings.demand.remarks, *(wrote or hint * (not findings.sweep))]
        click.echo("\n".join(map(printable, lines)).rstrip())


def _check(given: SimpleNamespace) -> None:
    if (given.file is not None) + (given.site is not None) + given.sample != 1:
        raise click.UsageError("Give one of a FILE, --site NAME and --sample.")
    if given.limit_amps is None and given.sweep is None and given.site is None:
        raise click.UsageError("Give --limit-amps, or --sweep to find a limit.")
    if given.trace and len({*given.policies}) != 1:
        raise click.UsageError("--trace needs exactly one --policy.")
    if not given.file and (hints := [name for name in Hints._fields if getattr(given, name)]):
        raise click.UsageError(f"--{hints[0].replace('_', '-')} is for a FILE.")
    paths = [path.resolve() for path in (given.file, given.trace, given.report) if path]
    if len({*paths}) < len(paths):
        raise click.UsageError("FILE, --trace and --report must be different files.")


def _replay(given: SimpleNamespace, progress: Progress, trace: TextIO | None, report: TextIO | None) -> "Findings":
    site = {} if given.site is None else _ask("site show", name=given.site)
    building_amps, notes = _building(given, site)
    limit_amps = _limit(given, site, building_amps)
    progress.begin("Reading the records")
    demand = _demand(given, site)
    demand.notes.extend(notes)

    from csms.analysis.replay.findings import Question, find
    from csms.analysis.replay.model import Limits, Supply
    from csms.analysis.replay.trials import Trials

    def known(**fields: Any) -> Record:
        return {name: value for name, value in fields.items() if value}

    supply = Supply(
        0,
        **known(phases=given.phases or site.get("phases"), voltage=given.voltage or site.get("voltage")),
        **known(max_amps=int(given.max_amps or 0), turn_seconds=60 * site.get("turn_minutes", 0)),
        building_amps=building_amps,
    )
    limits = Limits(*given.sweep or ()) if given.sweep is not None or report or given.target else None
    question = Question(
        limit_amps, given.policies, limits, **known(target=given.target, usual_policy=site.get("policy"))
    )
    trials = Trials(demand, supply, progress)
    findings = find(trials, question, _tracer(trace, demand) if trace else None)
    if report:
        run = trials.run(findings.best.policy, findings.supply.limit_amps)
        progress.begin("Drawing the report")
        from csms.analysis.replay.report import report as page

        report.write(page(findings, run, trials.unlimited))
    return findings


def _building(given: SimpleNamespace, site: Record) -> tuple[float, list[str]]:
    """Its amps, and what the reader should know of them. A meter's readings are not kept."""
    if given.building_amps is not None or not site:
        return given.building_amps or 0, []
    for meter in _ask("meter list"):
        if (meter["site"], meter["circuit"]) == (site["name"], None):
            note = (
                "The building counts at its meter's worst case; --building-amps gives its usual load while cars charge"
            )
            return meter["worst_amps"], [note]
    return site["reserve_amps"], []


def _limit(given: SimpleNamespace, site: Record, building_amps: float) -> float | None:
    """None leaves it to the sweep."""
    least, own = building_amps + MIN_AMPS, site.get("limit_amps") or 0
    if any(amps < least for amps in filter(None, [given.limit_amps, *(given.sweep or ())[:1]])):
        raise click.UsageError(f"The building takes {building_amps:g} A, so a limit under {least:g} A charges no car.")
    if given.limit_amps is None and given.sweep is None and own < least:
        raise click.UsageError(f"The site has no limit that leaves cars {MIN_AMPS} A; give --limit-amps or --sweep.")
    return given.limit_amps or (own if own >= least else None)


def _demand(given: SimpleNamespace, site: Record) -> "ReplayDemand":
    from csms.analysis.replay.demand import from_file, from_history
    from csms.analysis.replay.sample import sample
    from csms.analysis.replay.scaling import scaled

    if site:
        demand = from_history(site, _ask("session list", site=site["name"], all=True))
    elif given.sample:
        demand = sample(given.seed)
    else:
        demand = from_file(Path(given.file), Hints(*(getattr(given, name) for name in Hints._fields)), provider_zone)
    if given.scale not in (None, 1):
        demand = scaled(demand, given.scale, given.seed)
    return demand.with_true_needs() if given.state_needs else demand


def _ask(words: str, **fields: object) -> Any:
    return call(manifest()["commands"][words], fields)


def _tracer(file: TextIO, demand: "ReplayDemand") -> "Trace":
    @functools.lru_cache(maxsize=1)
    def time(step: int) -> str:
        return demand.time(step).isoformat()

    @functools.cache
    def cell(text: str) -> str:
        return as_csv([{"id": text}]).split("\n")[1]

    def write(step: int, visit: "ReplayVisit", amps: int) -> None:
        file.write(f"{time(step)},{cell(visit.id)},{amps}\n")

    file.write("time,session_id,amps\n")
    return write


def _for_people(findings: "Findings") -> Iterator[str]:
    from csms.analysis.replay import wording

    yield from (f"{wording.subject(findings)}.", wording.answer(findings), "", *_table(wording.comparison(findings)))
    yield from wording.about_policies(findings)
    if findings.sweep:
        yield from ("", *_table(wording.limits_tried(findings.sweep, findings.supply)))
        yield from ("", wording.smallest_limits(findings.sweep))


def _table(table: "Rows") -> Iterator[str]:
    rows = [[*map(str.upper, table[0])], *table[1]]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        yield "  ".join([name.ljust(first), *map(str.rjust, cells, widths)])
