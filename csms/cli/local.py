"""The commands that need no running server."""

import json
import os
from typing import TYPE_CHECKING, Any

import click

from csms.cli.manifest import manifest
from csms.cli.parameters import click_parameter, given_fields, json_option
from csms.cli.remote import example

if TYPE_CHECKING:
    from csms.common.data_dir import Addresses


def serve_command() -> click.Command:
    specs = manifest()["settings"]

    def run(*, as_json: bool, **values: Any) -> None:
        from csms.process import serve
        from csms.settings import load_settings

        def announce(addresses: "Addresses", first_link: str | None) -> None:
            if as_json:
                click.echo(json.dumps(addresses._asdict()))
            elif first_link:
                click.echo(f"To choose the password of the user admin, open this link. It works once.\n  {first_link}")

        serve(load_settings(given_fields(specs, values), os.environ), announce)

    return click.Command(
        "serve",
        callback=run,
        params=[*map(click_parameter, specs), json_option()],
        help="Run the server.\n\nIt has a database of its own unless one is given. "
        "Each flag is also a variable, as CSMS_HTTP_PORT, and a key in the TOML file, as http_port.",
        epilog=example("csms serve", "csms serve --provider-id ALPHA --ocpp-host 0.0.0.0"),
    )


def demo_command() -> click.Command:
    def run(*, keep: bool, as_json: bool) -> None:
        from csms.demo.run import run_demo

        run_demo(keep=keep, as_json=as_json)

    return click.Command(
        "demo",
        callback=run,
        params=[
            click.Option(["--keep"], is_flag=True, help="Leave it running, with links to its pages."),
            json_option(),
        ],
        help="Watch it all work, with simulated chargers.\n\n"
        "Two providers share current, serve an ambulance and settle a guest's bill. "
        "It runs on free ports, in a temporary directory, in under a minute.",
        epilog=example("csms demo --keep"),
    )


def completion_command() -> click.Command:
    def run(*, shell: str, as_json: bool) -> None:
        from click.shell_completion import BashComplete, FishComplete, ZshComplete

        completer = {"bash": BashComplete, "zsh": ZshComplete, "fish": FishComplete}[shell]
        script = completer(click.get_current_context().find_root().command, {}, "csms", "_CSMS_COMPLETE").source()
        click.echo(json.dumps(script) if as_json else script)

    return click.Command(
        "completion",
        callback=run,
        params=[click.Argument(["shell"], type=click.Choice(["bash", "zsh", "fish"])), json_option()],
        help="Print the script that makes Tab complete these commands.",
        epilog=example('eval "$(csms completion bash)"'),
    )
