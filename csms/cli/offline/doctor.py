"""`csms doctor`. The server examines itself; if it cannot, this machine is examined."""

import json
import os
from importlib.metadata import version

import click

from csms.cli.calling import call
from csms.cli.manifest import manifest
from csms.cli.output.tables import Record, render
from csms.cli.parameters import json_option
from csms.cli.remote import example
from csms.common.errors import Failure


def command() -> click.Command:
    return click.Command(
        "doctor",
        callback=_run,
        params=[json_option()],
        help=manifest()["commands"]["doctor"]["help"] + "\n\nIt exits 1 if there is a problem, and 0 for warnings.",
        epilog=example("csms doctor"),
    )


def _run(*, as_json: bool) -> None:
    try:
        found: list[Record] = call(manifest()["commands"]["doctor"], {})
    except Failure as failure:
        found = [{"check": "server", "state": "problem", "text": f"{failure}."}, *_this_machine()]
    else:
        if not any(each["text"].startswith(f"fairamp {version('fairamp')} ") for each in found):
            text = f"This command is of another release, {version('fairamp')}. After an upgrade, restart the server."
            found.insert(1, {"check": "versions", "state": "warning", "text": text})
    click.echo(json.dumps(found) if as_json else render(found))
    if troubled := dict.fromkeys(each["check"] for each in found if each["state"] == "problem"):
        raise Failure(f"there are problems with: {', '.join(troubled)}")


def _this_machine() -> list[Record]:
    from csms.common.clock import Clock
    from csms.maintenance.doctor.host_checks import examine_machine
    from csms.settings import load_settings

    if os.environ.get("CSMS_URL"):  # the server is on another
        return []
    return [each.model_dump() for each in examine_machine(load_settings({}, os.environ), Clock().now())]
