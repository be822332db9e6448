"""`csms plan`."""

import contextlib
import json
import math
from pathlib import Path
from typing import Any

import click

from csms.analysis.reporting.progress import Progress
from csms.analysis.reporting.saving import saving
from csms.analysis.reporting.wording import align
from csms.cli.calling import provider_zone
from csms.cli.help_groups import example
from csms.cli.offline._options import FILE_ARGUMENT, HINT_OPTIONS, OUTPUT_FILE, choice, option, require_different_files
from csms.cli.parameters import JSON_OPTION
from csms.common.text import printable
from csms.power.planning.request import MAX_CARS
from csms.power.policies.registry import PLANNERS
from csms.tabular.export import as_csv
from csms.tabular.numbers import read_number

_POLICY = "Choose how to plan: flatten for the lowest peak, rectangles for unbroken charges, fcfs to start at once."
_PRICE = "Set the price of a kWh, as 0.30 or 'mon-fri 22-06=0.12'. You can repeat this; the first that fits applies."
_PEAK = "Let the peak under flatten rise to this, where that saves money. It needs --price."


def _kw(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < (kw := float(read_number(text))) < math.inf:
            return kw
    raise ValueError(f"{text} is not a number of kW above 0.")


@click.command(
    "plan",
    params=[
        FILE_ARGUMENT,
        option("--policy", None, _POLICY, choice(*PLANNERS), default="flatten", show_default=True),
        option("--limit-kw", "KW", "Set the most that all cars together may draw.", _kw),
        option("--price", "[TIMES=]PRICE", _PRICE, multiple=True),
        option("--allowed-peak-kw", "KW", _PEAK, _kw),
        option("--levels-kw", "LEVELS", "Set the powers of the cars that have none in the file, such as '4|11'."),
        option("--schedule", "FILE.csv", "Write when each car charges, and at what power.", OUTPUT_FILE),
        option("--report", "FILE.html", "Write a page with charts.", OUTPUT_FILE),
        option("--sample", "CARS", "Plan a generated car park instead of a file.", click.IntRange(1, MAX_CARS)),
        option("--seed", None, "Give another number to get other random cars for --sample.", int, default=0),
        *HINT_OPTIONS,
        JSON_OPTION,
    ],
    epilog=example(
        "csms plan --sample 100 --report plan.html", "csms plan cars.csv --limit-kw 40 --price 0.30 --price 22-06=0.12"
    ),
)
def command(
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
    **reading: Any,
) -> None:
    """Plan when each car charges, to keep the load flat.

    FILE is a CSV file or a workbook with session_id, arrival, departure, energy_kwh and levels_kw, which are the powers
    that a car can charge at, as 2|16|48. It needs no server.
    """
    if (file is None) == (sample is None):
        raise click.UsageError("Give a FILE, or --sample 100 to try it on a generated car park, but not both.")
    if allowed_peak_kw and not (price and policy == "flatten"):
        raise click.UsageError("--allowed-peak-kw needs --price and the policy flatten.")
    if sample and levels_kw:
        raise click.UsageError("--levels-kw is for a FILE; the sample has its own levels.")
    require_different_files("FILE, --schedule and --report", file, schedule, report)

    from csms.analysis.plan import wording  # these import numpy, which --help does without
    from csms.analysis.plan.prices import slot_prices
    from csms.analysis.plan.result import PlanOptions, plan_scenario
    from csms.analysis.plan.scenario import generate, read_scenario
    from csms.tabular.columns import FileHints

    hints = FileHints(**reading)
    with Progress("Reading"):
        cars = read_scenario(file, hints, levels_kw, provider_zone) if file else generate(sample or 0, seed, hints)
    for line in (*cars.notes, *cars.left_out.lines()):
        click.echo(printable(line), err=True)
    options = PlanOptions(limit_kw, slot_prices(price, cars) if price else None, allowed_peak_kw or 0)
    policies = [name for name in PLANNERS if report or name == policy or (name == "fcfs" and not as_json)]
    with contextlib.ExitStack() as stack:
        schedule_file, report_file = (path and stack.enter_context(saving(path)) for path in (schedule, report))
        results, progress = [], stack.enter_context(Progress())
        for step, name in enumerate(policies, start=1):
            progress.begin(f"Planning with {name} ({step} of {len(policies)})")
            results.append(plan_scenario(name, cars, options))
        chosen = results[policies.index(policy)]
        if schedule_file:
            schedule_file.write(as_csv(chosen.periods()))
        if report_file:
            progress.begin("Drawing the report")
            from csms.analysis.plan.report import report as page

            report_file.write(page(chosen, results))
    if as_json:
        click.echo(json.dumps(chosen.as_json()))
        return
    lines = [wording.answer(chosen, results[0]), "", *align(*wording.comparison(results)), ""]
    lines += [*wording.shortfalls(chosen), ""] if chosen.unmet else []
    wrote = [f"Wrote {path}" for path in (schedule, report) if path]
    lines += wrote or ["--schedule FILE.csv writes when each car charges, and --report FILE.html draws it."]
    click.echo("\n".join(map(printable, lines)))
