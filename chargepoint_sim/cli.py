"""The `chargepoint-sim` command."""

import asyncio
import contextlib
import json
import logging
import signal
import sys
from datetime import datetime

import click
from ocpp.exceptions import OCPPError, UnknownCallErrorCodeError
from websockets.exceptions import ConnectionClosed, WebSocketException

from chargepoint_sim.car import Car
from chargepoint_sim.charger import LINKS, Charger, NotWelcome
from chargepoint_sim.hardware import Hardware

_POSITIVE = click.FloatRange(min=0, min_open=True)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120, "show_default": True})
def commands() -> None:
    """Simulated chargers, for any OCPP central system."""


@commands.command(
    epilog='\b\nExample:\n  chargepoint-sim run ws://127.0.0.1:9000/ocpp/CP1 --password "$PASSWORD" --token 04A1B2C3'
)
@click.argument("url")
@click.option("--password", envvar="CHARGEPOINT_SIM_PASSWORD", show_envvar=True, help="For HTTP Basic.")
@click.option("--ocpp", "version", type=click.Choice([*LINKS]), default="1.6", help="The protocol version.")
@click.option("--token", help="The card that the driver shows. Without one, the car waits for a remote start.")
@click.option("--stay", type=_POSITIVE, metavar="SECONDS", help="Leave after this long, and not only at Ctrl-C.")
@click.option("--max-amps", type=click.FloatRange(6, 2000), default=32, help="The charger's rating.")
@click.option("--car-amps", type=click.FloatRange(6, 2000), default=32, help="The car's on-board limit.")
@click.option("--phases", type=click.IntRange(1, 3), default=3, help="How many the car draws on.")
@click.option("--battery-kwh", type=_POSITIVE, default=60, help="The battery's size.")
@click.option("--soc", type=click.FloatRange(0, 100), default=20, help="Percent charged on arrival.")
@click.option("--follow-seconds", type=click.FloatRange(0, 600), default=3, help="How late the car follows a limit.")
@click.option("--meter-seconds", type=click.FloatRange(0.1, 86400), default=10, help="The time between readings.")
@click.option("--json", "as_json", is_flag=True, help="Print only a summary, as JSON.")
def run(
    *,
    url: str,
    password: str | None,
    version: str,
    token: str | None,
    stay: float | None,
    max_amps: float,
    car_amps: float,
    phases: int,
    battery_kwh: float,
    soc: float,
    follow_seconds: float,
    meter_seconds: float,
    as_json: bool,
) -> None:
    """Connect one charger at URL, which ends in its id, and plug in a car."""
    logging.getLogger("ocpp").setLevel(logging.CRITICAL)  # it prints a traceback for each call that we do not serve
    charger = Charger(url, password, version, hardware=Hardware(max_amps), meter_seconds=meter_seconds)
    car = Car(battery_kwh, soc, car_amps, phases, follow_seconds)
    try:
        asyncio.run(_visit(charger, car, token, stay, quiet=as_json))
    except* (OSError, ValueError, WebSocketException, OCPPError, UnknownCallErrorCodeError, NotWelcome) as faults:
        fault = faults.exceptions[0]
        cause = "the connection was lost" if isinstance(fault, ConnectionClosed) else str(fault) or type(fault).__name__
        raise click.ClickException(f"{charger.id}: {cause}") from None
    summary = {"energy_wh": int(charger.hardware.register_wh), "soc_percent": round(car.soc_percent, 1)}
    click.echo(
        json.dumps(summary) if as_json else "The car left with {energy_wh} Wh, at {soc_percent}%.".format(**summary)
    )


async def _visit(charger: Charger, car: Car, token: str | None, stay: float | None, *, quiet: bool) -> None:
    def say(text: str) -> None:
        if not quiet:
            click.echo(f"{datetime.now().astimezone():%H:%M:%S}  {text}")

    async with charger.connected():
        leave, loop = asyncio.Event(), asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, leave.set)
        say(f"{charger.id} is connected")
        status = await charger.plug_in(car, token)
        if status not in (None, "Accepted"):
            await charger.unplug()
            raise NotWelcome(f"the token is refused: {status}")
        say("the token is accepted" if status else "the car waits for a remote start")
        if stay:
            loop.call_later(stay, leave.set)
        shown = None
        while not leave.is_set():
            if shown != (shown := (charger.hardware.offered_amps, charger.hardware.drawn_amps)):
                say("offered {:g} A, drawing {:g} A".format(*shown))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(leave.wait(), 0.2)
        await charger.unplug()


def main() -> None:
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
