"""The commands that do more on this side than one call: those that handle a local file, or follow something."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

import click

from csms.cli.calling import call, client, path_for, showing_progress
from csms.cli.manifest import CommandSpec
from csms.cli.output.results import write_qr
from csms.cli.output.tables import Record, cell
from csms.common.errors import Failure, Invalid
from csms.common.text import printable

_POLL_SECONDS = 0.5


class CustomCommand(NamedTuple):
    options: Callable[[], list[click.Option]]
    run: Callable[[CommandSpec, Record, Record], Any]  # from the operation's fields and all the values, to the result


def file_option(flag: str, help_: str, *, required: bool = False) -> Callable[[], list[click.Option]]:
    return lambda: [
        click.Option([flag], type=click.Path(path_type=Path), metavar="FILE", required=required, help=help_)
    ]


def _flag(flag: str, help_: str) -> Callable[[], list[click.Option]]:
    return lambda: [click.Option([flag], is_flag=True, help=help_)]


def _card(spec: CommandSpec, fields: Record, values: Record) -> Any:
    card = call(spec, fields)
    if values["qr"]:
        write_qr(card, values["qr"])
    return card


def _add_file(spec: CommandSpec, fields: Record, _values: Record) -> Any:
    path = Path(fields["name"])
    try:
        with path.open("rb") as file:
            return call(spec, {"name": path.name}, file)
    except OSError as error:
        raise Failure(f"{path}: {error.strerror}") from None


def save(spec: CommandSpec, fields: Record, out: Path) -> Record:
    """The name is the user's to choose, never the charger's."""
    draft = out.with_name(out.name + ".part")
    try:
        draft.touch(mode=0o600)  # it may hold personal data
        with draft.open("wb") as file, showing_progress():
            path, query = path_for(spec, fields)
            client().download(f"{path}?{urlencode(query, errors='replace')}", file)
        draft.replace(out)
    except OSError as error:
        raise Failure(f"{out}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)
    return {"saved": str(out), "bytes": out.stat().st_size}


def _follow_log(spec: CommandSpec, fields: Record, values: Record) -> Any:
    if not values["follow"]:
        return call(spec, fields)
    if values["as_json"]:
        raise Invalid("--follow never ends, so it goes with neither --json nor --csv")
    while True:
        for frame in call(spec, fields):
            click.echo(f"{cell('at', frame['at'])}  {frame['sender']:7}  {printable(frame['frame'])}")
            fields |= {"after": frame["number"], "limit": 10_000}
        time.sleep(_POLL_SECONDS)


def _watch_events(spec: CommandSpec, fields: Record, values: Record) -> Any:
    if values["as_json"]:
        raise Invalid("it never ends, so it does not go with --json; see csms event list --after")
    for event in client().events(spec["path"], fields):
        data = {name: value for name, value in event["data"].items() if value is not None}
        click.echo(f"{event['id']}  {cell('at', event['timestamp'])}  {event['type']}  {cell('data', data)}")
    raise Failure("the server has ended the stream")


def _follow_jobs(spec: CommandSpec, fields: Record, values: Record) -> Any:
    """Shows each step on standard error. Ctrl-C leaves the jobs running."""
    results = call(spec, fields)
    waiting = {} if values["no_wait"] else {result["reply"]["job"]: result for result in results if result["reply"]}
    while waiting:
        for job in client().rows("/jobs", {"after": min(waiting) - 1}):
            result = waiting.get(job["id"])
            if result is None:
                continue
            if result["reply"].get("progress") != job["progress"] and not values["as_json"]:
                click.echo(printable(f"{job['charger']}: {job['progress']}"), err=True)
            result["reply"] |= {"progress": job["progress"]} | ({"file": job["file"]} if job["file"] else {})
            if job["state"] != "running":
                result["error"] = None if job["state"] == "done" else f"did not finish: {job['progress']}"
                del waiting[job["id"]]
        time.sleep(_POLL_SECONDS if waiting else 0)
    return results


def _check_link(spec: CommandSpec, fields: Record, _values: Record) -> Any:
    def fail() -> None:
        raise Failure(f"the link with {check['peer']} does not work")

    check = call(spec, fields)
    if not check["works"]:
        click.get_current_context().call_on_close(fail)  # once the findings are printed
    return check


def _recover(spec: CommandSpec, fields: Record, values: Record) -> Any:
    entered = call(spec, fields)
    if entered and not values["as_json"]:
        click.echo("These would be entered; nothing was changed." if fields.get("dry_run") else "These were entered.")
    return entered


SAVED = CustomCommand(
    file_option("--out", "Where to save it.", required=True), lambda spec, fields, v: save(spec, fields, v["out"])
)
_JOBS = CustomCommand(_flag("--no-wait", "Return once the charger has agreed. See: csms job list"), _follow_jobs)

EXTRAS = {
    "token card": CustomCommand(file_option("--qr", "Also save it as a QR code: .png, .svg or .pdf."), _card),
    "file add": CustomCommand(list, _add_file),
    "file get": SAVED,
    "peer check": CustomCommand(list, _check_link),
    "peer export": SAVED,
    "peer recover": CustomCommand(list, _recover),
    "driver export": SAVED,
    "charger log": CustomCommand(_flag("--follow", "Keep showing new frames, until Ctrl-C."), _follow_log),
    "event watch": CustomCommand(list, _watch_events),
    "charger update-firmware": _JOBS,
    "charger get-log": _JOBS,
}
