"""`csms doctor`: asks the server to check itself. If the server cannot, it checks this machine."""

import json
import os
from importlib.metadata import version

import click

from csms.cli.calling import call, client
from csms.cli.help_groups import example
from csms.cli.manifest import manifest
from csms.cli.output.tables import Record, render
from csms.cli.parameters import json_option
from csms.common.errors import Failure


def command() -> click.Command:
    """Build the command."""
    return click.Command(
        "doctor",
        callback=_run,
        params=[json_option()],
        help=manifest()["commands"]["doctor"]["help"] + "\n\nIt exits with 1 for a problem, and with 0 for warnings.",
        epilog=example("csms doctor"),
    )


def _run(*, as_json: bool) -> None:
    try:
        findings: list[Record] = call(manifest()["commands"]["doctor"], {})
        server_version = client().request("GET", "/openapi.json")["info"]["version"]
    except Failure as failure:
        findings = [{"check": "server", "state": "problem", "text": f"{failure}."}, *_check_this_machine()]
    else:
        if server_version != version("fairamp"):
            text = f"This command is of another release, {version('fairamp')}. After an upgrade, restart the server."
            findings.insert(1, {"check": "versions", "state": "warning", "text": text})
    click.echo(json.dumps(findings) if as_json else render(findings))
    if failed := dict.fromkeys(each["check"] for each in findings if each["state"] == "problem"):
        raise Failure("cli-doctor-problems", checks=[*failed])


def _check_this_machine() -> list[Record]:
    from csms.common.clock import Clock
    from csms.maintenance.doctor.host_checks import check_host
    from csms.settings import load_settings

    if os.environ.get("CSMS_URL"):  # the server is on another machine
        return []
    return [each.model_dump() for each in check_host(load_settings({}, os.environ), Clock().now())]
