"""`csms doctor`: asks the server to check itself. If the server cannot, it checks this machine."""

import json
import os
from importlib.metadata import version

import click

from csms.cli.calling import call
from csms.cli.help_groups import example
from csms.cli.manifest import manifest
from csms.cli.output.tables import Record, render
from csms.cli.parameters import JSON_OPTION
from csms.common.errors import Failure
from csms.common.messages import Message

_SPEC = manifest()["commands"]["doctor"]
_HELP = f"{_SPEC['help']}\n\nIt exits with 1 for a problem, and with 0 for warnings."


@click.command("doctor", params=[JSON_OPTION], help=_HELP, epilog=example("csms doctor"))
def command(*, as_json: bool) -> None:
    """Print the findings, and fail if one is a problem."""
    ours = version("fairamp")
    try:
        findings: list[Record] = call(_SPEC, {})
    except Failure as failure:
        findings = [_finding("server", "problem", Message("doctor-failure", reason=failure)), *_check_this_machine()]
    else:
        if not any(each.get("release") == ours for each in findings):  # an older server does not give the field
            findings.insert(1, _finding("versions", "warning", Message("doctor-releases-differ", ours=ours)))
    click.echo(json.dumps(findings) if as_json else render(findings, _SPEC["columns"]))
    if failed := dict.fromkeys(each["check"] for each in findings if each["state"] == "problem"):
        raise Failure("cli-doctor-problems", checks=[*failed])


def _finding(check: str, state: str, message: Message) -> Record:
    """Return the fields of a `Diagnosis`, without importing the server."""
    return {"check": check, "state": state, "code": message.code, "text": str(message), "release": None}


def _check_this_machine() -> list[Record]:
    from csms.common.clock import Clock
    from csms.maintenance.doctor.host_checks import check_host
    from csms.settings import load_settings

    if os.environ.get("CSMS_URL"):  # the server is on another machine
        return []
    return [each.model_dump() for each in check_host(load_settings({}, os.environ), Clock().now())]
