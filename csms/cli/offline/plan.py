"""`csms plan`."""

import contextlib
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from csms.cli.calling import provider_zone
from csms.cli.offline._records import hint_options
from csms.cli.output.tables import table
from csms.cli.parameters import json_option
from csms.cli.remote import example
from csms.common.text import printable
from csms.power.planning.request import MAX_CARS, PLANNERS
from csms.tabular.export import as_csv

if TYPE_CHECKING:
    from csms.analysis.plan.result import PlanResult


def command() -> click.Command:
    path = click.Path(dir_okay=False, path_type=Path)

    def kw_option(flag: str, text: str) -> click.Option:
        return click.Option([flag], type=_kw, metavar="KW", help=text)

    return click.Command(
        "plan",
        callback=_run,
        params=[
            click.Argument(["file"], type=click.Path(path_type=Path), required=False),
            click.Option(
                ["--policy"],
                type=click.Choice(PLANNERS, case_sensitive=False),
                default="flatten",
                show_default=True,
                help="flatten gives the lowest peak, rectangles one unbroken charge a car, and fcfs charges at once.",
            ),
            kw_option("--limit-kw", "The most that all cars together may draw."),
            click.Option(
                ["--price"],
                multiple=True,
                metavar="[TIMES=]PRICE",
                help="For a kWh, as 0.30 or 'mon-fri 22-06=0.12'. May be repeated; the first times that fit apply.",
            ),
            kw_option("--allowed-peak-kw", "Let flatten's peak rise this far, where that saves money under --price."),
            click.Option(["--levels-kw"], metavar="LEVELS", help="For cars that have none in the file, as '4|11'."),
            click.Option(["--schedule"], type=path, metavar="FILE.csv", help="Write each car's periods and powers."),
            click.Option(["--report"], type=path, metavar="FILE.html", help="Write a page with charts."),
            click.Option(
                ["--sample"],
                type=click.IntRange(1, MAX_CARS),
                metavar="CARS",
                help="Plan a generated car park instead of a file.",
            ),
            click.Option(["--seed"], type=int, default=0, help="Another number gives another sample."),
            *hint_options(),
            json_option(),
        ],
        help="Plan when each car charges, to keep the load flat.\n\n"
        "FILE is a CSV file or a workbook with session_id, arrival, departure, energy_kwh and levels_kw, which are the "
        "powers that a car can charge at, as 2|16|48. It needs no server.",
        epilog=example(
            "csms plan --sample 100 --report plan.html",
            "csms plan cars.csv --limit-kw 40 --price 0.30 --price 22-06=0.12",
        ),
    )


def _kw(text: str) -> float:
    from csms.tabular.numbers import read_number

    with contextlib.suppress(ValueError):
        if 0 < (kw := float(read_number(text))) < math.inf:
            return kw
    raise ValueError(f"{text} is not a number of kW above 0.")


def _run(
    *,
    file: Path | None,
    policy: str,
    limit_kw: float | None,
    price: tuple[str, ...],
    allowed_peak_kw: float | None,
    levels_kw: str | None,
    schedule: Path | None,
    report: Path | None,
    sample: int | None,
    seed: int,
    as_json: bool,
    **hints: Any,
) -> None:
    if (file is None) == (sample is None):
        raise click.UsageError("Give a FILE, or --sample 100 to try it on a generated car park, but not both.")
    if allowed_peak_kw and not (price and policy == "flatten"):
        raise click.UsageError("--allowed-peak-kw needs --price and the policy flatten.")
    if sample and levels_kw:
        raise click.UsageError("--levels-kw is for a FILE; the sample has its own levels.")
    paths = [path.resolve() for path in (file, schedule, report) if path]
    if len({*paths}) < len(paths):
        raise click.UsageError("FILE, --schedule and --report must be different files.")

    from csms.analysis.plan import scenario as parks
    from csms.analysis.plan.prices import slot_prices
    from csms.analysis.plan.result import PlanOptions, outcome
    from csms.analysis.reporting.progress import Progress
    from csms.analysis.reporting.records import Hints
    from csms.analysis.reporting.saving import saving

    with Progress() as progress:
        progress.begin("Reading")
        given = Hints(**hints)
        park = (
            parks.read_park(file, given, levels_kw, provider_zone) if file else parks.sample(sample or 0, seed, given)
        )
    for line in (*park.notes, *park.left_out.lines()):
        click.echo(printable(line), err=True)
    terms = PlanOptions(limit_kw, slot_prices(price, park) if price else None, allowed_peak_kw or 0)
    policies = [name for name in PLANNERS if report or name == policy or (name == "fcfs" and not as_json)]
    with contextlib.ExitStack() as stack:
        schedule_file, report_file = (path and stack.enter_context(saving(path)) for path in (schedule, report))
        outcomes, progress = {}, stack.enter_context(Progress())
        for step, name in enumerate(policies, start=1):
            progress.begin(f"Planning with {name} ({step} of {len(policies)})")
            outcomes[name] = outcome(name, park, terms)
        chosen = outcomes[policy]
        if schedule_file:
            schedule_file.write(as_csv(chosen.period_records()))
        if report_file:
            progress.begin("Drawing the report")
            from csms.analysis.plan.report import report as page

            report_file.write(page(chosen, [*outcomes.values()]))
    if as_json:
        click.echo(json.dumps(chosen.as_json()))
    else:
        wrote = [f"Wrote {path}" for path in (schedule, report) if path]
        hint = "--schedule FILE.csv writes when each car charges, and --report FILE.html draws it."
        click.echo("\n".join(map(printable, [*_for_people(chosen, [*outcomes.values()]), "", *(wrote or [hint])])))


def _for_people(chosen: "PlanResult", outcomes: list["PlanResult"]) -> Iterator[str]:
    from csms.analysis.plan import wording

    yield from (wording.answer(chosen, outcomes[0]), "")
    header, rows = wording.comparison(outcomes)
    widths = [0, *(max(map(len, column)) for column in [*zip(header, *rows, strict=True)][1:])]
    yield from table([dict(zip(header, map(str.rjust, row, widths), strict=True)) for row in rows])
    if chosen.unmet:
        yield from ("", *wording.shortfalls(chosen))
