"""The `chargepoint-sim` command."""

import asyncio
import contextlib
import csv
import dataclasses
import json
import logging
import resource
import signal
import sys
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import click
import ocpp.messages

from chargepoint_sim.faults import FAULTS
from chargepoint_sim.protocol.uplink import CLIENTS
from chargepoint_sim.protocol.websocket import ConnectionRejected
from chargepoint_sim.runner import ScenarioRunner, Summary
from chargepoint_sim.scenario import MAX_CHARGERS, ChargerSpec, Scenario, Step, first_error, read_scenario

Decorator = Callable[[Callable[..., None]], Callable[..., None]]

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_BASE_URL = click.argument("base_url", help="The central system's address. Each charger adds its id to it.")
_JSON = click.option("--json", "as_json", is_flag=True, help="Print only the result, as JSON.")
_CHARGER_AND_CAR: list[Decorator] = [
    click.option("--password", envvar="CHARGEPOINT_SIM_PASSWORD", show_envvar=True, help="Log in with this password."),
    click.option("--ocpp", type=click.Choice([*CLIENTS]), default="1.6", help="Speak this version of OCPP."),
    click.option(
        "--token", help="Show this card. '' starts without a card. By default, the car waits for a remote start."
    ),
    click.option(
        "--stay", type=float, metavar="SECONDS", help="Unplug and stop after this time. By default, run until Ctrl-C."
    ),
    click.option("--connectors", default=1, help="Give the charger this many connectors, each with a car."),
    click.option("--max-amps", default=32.0, help="Set the highest current that the charger can give."),
    click.option("--dc-kw", type=float, help="Make it a DC charger of this power."),
    click.option("--switches-phases", is_flag=True, help="Let the charger switch a car between three phases and one."),
    click.option("--signs", is_flag=True, help="Sign the meter readings at each start and stop, in OCMF."),
    click.option("--meter-seconds", default=10.0, help="Send a meter reading this often."),
    click.option(
        "--fault", "faults", multiple=True, help="Switch on a fault from chargepoint-sim faults. May be repeated."
    ),
    click.option("--ca", type=_FILE, help="For wss://, trust the root certificate in this PEM file."),
    click.option("--cert", type=_FILE, help="For wss://, use the client certificate and its key in this PEM file."),
    click.option("--car-amps", default=32.0, help="Set the highest current that the car can take."),
    click.option("--phases", default=3, help="Set the number of phases that the car charges on."),
    click.option("--battery-kwh", default=60.0, help="Set the size of the car's battery."),
    click.option("--soc", default=20.0, help="Set how full the battery is on arrival, in percent."),
    click.option("--follow-seconds", default=3.0, help="Set how long the car takes to follow a new limit."),
    _JSON,
]


def _charger_and_car(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_CHARGER_AND_CAR):
        command = option(command)
    return command


def _example(line: str) -> str:
    return f"\b\nExample:\n  chargepoint-sim {line}"


class _Command(click.Command):
    """Refuses a flag that is given twice, where click would keep only the last value."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args([*args])[2]
        for option in given:
            if isinstance(option, click.Option) and not (option.multiple or option.is_flag) and given.count(option) > 1:
                raise click.UsageError(f"{option.opts[0]} is given more than once, and takes one value.", ctx)
        return super().parse_args(ctx, args)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120, "show_default": True})
def commands() -> None:
    """Simulate chargers and cars, to try any OCPP central system."""


commands.command_class = _Command


@commands.command(epilog=_example('run ws://127.0.0.1:9000/ocpp/CP1 --password "$PASSWORD" --token 04A1B2C3'))
@click.argument("url", help="The central system's address for this charger. It ends in the charger's id.")
@_charger_and_car
def run(url: str, *, as_json: bool, **flags: Any) -> None:
    """Connect one charger and plug in a car."""
    base_url, _, charger_id = url.rstrip("/").rpartition("/")
    _run_scenario(_from_flags([unquote(charger_id)], flags), base_url, as_json=as_json)


@commands.command(
    epilog=_example('fleet ws://127.0.0.1:9000/ocpp/ --count 1000 --password "$PASSWORD" --token 04A1B2C3')
)
@_BASE_URL
@click.option("--count", type=click.IntRange(1, MAX_CHARGERS), default=100, help="Connect this many chargers.")
@click.option("--prefix", default="SIM", help="Begin each id with this text. A number from 1 follows it.")
@click.option("--print-csv", is_flag=True, help="Do not connect. Print the ids and the password as CSV, for an import.")
@_charger_and_car
def fleet(base_url: str, count: int, prefix: str, *, print_csv: bool, as_json: bool, **flags: Any) -> None:
    """Connect many chargers and plug in their cars.

    The cars arrive one after another, within the time that --meter-seconds gives.
    """
    ids = [f"{prefix}{number}" for number in range(1, count + 1)]
    if print_csv:
        csv.writer(sys.stdout, lineterminator="\n").writerows(
            [("id", "password"), *((each, flags["password"]) for each in ids)]
        )
    else:
        _run_scenario(_from_flags(ids, flags), base_url, as_json=as_json)


@commands.command(epilog=_example("scenario ws://127.0.0.1:9000/ocpp/ docs/outage.toml"))
@_BASE_URL
@click.argument("file", type=_FILE, help="The scenario, as a TOML file.")
@_JSON
def scenario(base_url: str, file: Path, *, as_json: bool) -> None:
    """Run a scenario: a TOML file with chargers and timed steps."""
    try:
        loaded = read_scenario(file)
    except (ValueError, OSError) as error:
        raise click.ClickException(str(error)) from None
    _run_scenario(loaded, base_url, as_json=as_json)


@commands.command()
@_JSON
def faults(*, as_json: bool) -> None:
    """List the faults of real firmware that you can switch on with --fault."""
    versions = {"": "any", "1.6": "1.6", "2": "2.x"}
    rows = [
        {"fault": name, "ocpp": versions[fault.version], "what": fault.description} for name, fault in FAULTS.items()
    ]
    click.echo(json.dumps(rows) if as_json else "\n".join("{fault:24} {ocpp:4} {what}".format(**row) for row in rows))


def _from_flags(ids: list[str], flags: dict[str, Any]) -> Scenario:
    """Make a scenario in which a car arrives at each connector of these chargers."""
    charger_fields, car_fields = (
        {name: flags[name] for name in model.model_fields if name in flags} for model in (ChargerSpec, Step)
    )
    try:
        chargers = [ChargerSpec(id=charger_id, **charger_fields) for charger_id in ids]
        steps = [
            Step(
                at=flags["meter_seconds"] * index / len(ids),
                do="plug-in",
                charger=charger_id,
                connector=number,
                **car_fields,
            )
            for index, charger_id in enumerate(ids)
            for number in range(1, flags["connectors"] + 1)
        ]
        return Scenario(charger=chargers, step=steps, seconds=flags["stay"])
    except ValueError as error:
        raise click.UsageError(first_error(error).replace("_", "-")) from None


def _run_scenario(scenario: Scenario, base_url: str, *, as_json: bool) -> None:
    logging.getLogger("ocpp").setLevel(logging.CRITICAL)  # it prints a traceback for each call that we do not serve
    ocpp.messages.ASYNC_VALIDATION = False  # a thread for each message would slow a fleet
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)

    def say(text: str) -> None:
        if not as_json:
            click.echo(f"{datetime.now().astimezone():%H:%M:%S}  {text}")

    async def run_until_finished() -> Summary:
        runner = ScenarioRunner(scenario, base_url, say)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, runner.finished.set)
        return await runner.run()

    try:
        summary = asyncio.run(run_until_finished())
    except* (ConnectionRejected, OSError, ValueError) as failures:
        raise click.ClickException(str(failures.exceptions[0])) from None
    if summary.refused or summary.undelivered:
        raise click.ClickException(next(iter(summary.refused), f"{summary.undelivered} messages were never delivered"))
    click.echo(json.dumps(dataclasses.asdict(summary)) if as_json else f"The cars left with {summary.energy_wh} Wh.")


def main() -> None:
    """Run the command line, and show any error as one line."""
    try:
        sys.exit(commands.main(prog_name="chargepoint-sim", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        sys.exit(2)
    except click.ClickException as error:
        message = "".join(c if c.isprintable() else " " for c in error.format_message())
        click.echo(f"chargepoint-sim: {message}", err=True)
        sys.exit(error.exit_code)
    except click.Abort:
        sys.exit(130)
