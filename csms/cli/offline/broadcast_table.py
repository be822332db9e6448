"""`csms broadcast table`."""

import json

import click

from csms.cli.help_groups import example
from csms.cli.offline._options import option
from csms.cli.parameters import JSON_OPTION

_ROWS_SHOWN = 20
_CAPACITY_HELP = "Set the number of charging cars that overloads the feeder, up to 10,000."
_OVERLOAD_HELP = "Set the chance of an overload that you accept in each interval, such as 1e-10."
_MU_TAU_HELP = "Set the interval divided by the mean charging time: 0.01 for 3 minutes in 5 hours."


@click.command(
    "table",
    params=[
        option("--capacity", "N", _CAPACITY_HELP, int, required=True),
        option("--overload", "P", _OVERLOAD_HELP, float, required=True),
        option("--mu-tau", "X", _MU_TAU_HELP, float, required=True),
        click.Option(["--all", "every_row"], is_flag=True, help="Show every row, as --json does."),
        JSON_OPTION,
    ],
    epilog=example("csms broadcast table --capacity 100 --overload 1e-10 --mu-tau 0.01"),
)
def command(*, capacity: int, overload: float, mu_tau: float, every_row: bool, as_json: bool) -> None:
    """Work out how many cars may start in an interval.

    It gives the rate for each number of cars that are charging, and how much of the feeder that uses. It needs no
    server.
    """
    from csms.power.feeders.model import FeederModel

    feeder = FeederModel(capacity, overload, mu_tau)  # refuses bad input before the slow import

    from csms.power.feeders.rates import rate_table

    result = rate_table(feeder)
    if as_json:
        click.echo(json.dumps(vars(result)))
        return
    starts = result.starts_per_interval
    stride = 1 if every_row else -(-len(starts) // _ROWS_SHOWN)
    lines = [
        f"With a broadcast rate, at least {result.variable_utilisation:.1%} of the capacity is in use while cars wait.",
        f"With a constant rate of {result.constant_starts_per_interval:.5g} starts an interval, "
        f"{result.constant_utilisation:.1%} is.",
        "",
        "CHARGING  STARTS PER INTERVAL",
        *(f"{n:8}  {starts[n]:19.5g}" for n in sorted({*range(0, len(starts), stride), len(starts) - 1})),
    ]
    click.echo("\n".join([*lines, "", "--all shows every row."] if stride > 1 else lines))
