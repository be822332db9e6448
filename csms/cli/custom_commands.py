"""The commands that do more than send one request: they read or save a local file, or follow something as it runs."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

import click

from csms.analysis.reporting.progress import Progress
from csms.cli.calling import call, client, path_for, showing_progress
from csms.cli.manifest import CommandSpec, manifest
from csms.cli.output.results import card_text
from csms.cli.output.sites import site_screen
from csms.cli.output.tables import Record, cell, render
from csms.common.errors import Failure, Invalid
from csms.common.text import printable

_POLL_SECONDS, _REFRESH_SECONDS = 0.5, 1


class CustomCommand(NamedTuple):
    """A function that replaces a command's single request, and the flags that it adds to the command.

    `run` takes the command's spec, the operation's fields and the values of all flags. It returns the result to print.
    """

    run: Callable[[CommandSpec, Record, Record], Any]
    options: Sequence[click.Option] = ()


def _file_option(flag: str, text: str, *, required: bool = False) -> list[click.Option]:
    return [click.Option([flag], type=click.Path(path_type=Path), metavar="FILE", required=required, help=text)]


def _flag(flag: str, text: str) -> list[click.Option]:
    return [click.Option([flag], is_flag=True, help=text)]


def _add_file(spec: CommandSpec, fields: Record, _flags: Record) -> Any:
    path = Path(fields["name"])
    try:
        with path.open("rb") as file:
            return call(spec, {"name": path.name}, file)
    except OSError as error:
        raise Failure("error-in", place=path, reason=error.strerror) from None


def _download(spec: CommandSpec, fields: Record, flags: Record) -> Record:
    """Save the result as the file `--out`, whole or not at all. The user chooses the name, never a charger."""
    out = flags["out"]
    partial = out.with_name(out.name + ".part")
    try:
        partial.touch(mode=0o600)  # it may hold personal data
        with partial.open("wb") as file, showing_progress():
            path, query = path_for(spec, fields)
            client().download(f"{path}?{urlencode(query, errors='replace')}", file)
        partial.replace(out)
    except OSError as error:
        raise Failure("error-in", place=out, reason=error.strerror) from None
    finally:
        partial.unlink(missing_ok=True)
    return {"saved": str(out), "bytes": out.stat().st_size}


def _print_invoice(spec: CommandSpec, fields: Record, flags: Record) -> Record:
    is_page = flags["out"].suffix.lower() in (".html", ".htm")
    return _download(manifest()["commands"]["invoice page"] if is_page else spec, fields, flags)


def _show_card(spec: CommandSpec, fields: Record, flags: Record) -> Any:
    card = call(spec, fields)
    if path := flags["qr"]:
        import segno

        if path.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise Invalid("cli-qr-file-type")
        try:
            segno.make(card_text(card), error="m", micro=False).save(str(path), scale=8, light="white")
        except OSError as error:
            raise Failure("error-in", place=path, reason=error.strerror) from None
    return card


def _show_statement(spec: CommandSpec, fields: Record, flags: Record) -> Any:
    if flags["page"]:
        return _download(manifest()["commands"]["month print"], fields, {"out": flags["page"]})
    return call(spec, fields)


def _close_month(spec: CommandSpec, fields: Record, flags: Record) -> Any:
    """Close a month. List its sessions that cannot be billed, if they prevent that or `--anyway` skips them."""
    which = {name: value for name, value in fields.items() if name != "anyway"}
    unbilled = [] if flags["as_json"] else call(manifest()["commands"]["month check"], which)
    try:
        closed = call(spec, fields)
    except Failure as refusal:
        unbilled = unbilled if refusal.field == "anyway" else []
        raise
    finally:
        if unbilled:
            click.echo(f"{render(unbilled)}\n")
    if sys.stderr.isatty() and not flags["as_json"]:
        click.get_current_context().call_on_close(_watch_documents)  # after the result is printed
    return closed


def _watch_documents() -> None:
    """Show a bar until the invoices' PDFs are made. The month is closed whatever happens here, also on Ctrl-C."""
    path = manifest()["commands"]["invoice progress"]["path"]
    with contextlib.suppress(KeyboardInterrupt, Failure):
        with Progress() as progress:
            count = client().request("GET", path, {})
            progress.begin("Making the PDFs; Ctrl-C only stops watching", count["to_make"])
            while left := count["to_make"]:
                time.sleep(_POLL_SECONDS)
                count = client().request("GET", path, {})
                progress.advance(left - count["to_make"])
        if count["waiting"]:
            click.echo(f"PDFs that cannot be made yet: {count['waiting']}. See: csms alert list", err=True)


def _create_debit_file(spec: CommandSpec, fields: Record, flags: Record) -> Any:
    """Make a file and save it. If there is nothing to collect, list who is left out."""
    if fields.get("dry_run"):
        return call(spec, fields)
    if not flags["out"]:
        raise click.MissingParameter(param_hint="'--out'", param_type="option")
    if not os.access(flags["out"].parent, os.W_OK) or flags["out"].is_dir():
        raise Failure("cli-cannot-write", file=flags["out"])
    if not (plan := call(spec, fields | {"dry_run": True}))["count"]:
        click.echo("There is nothing new to collect, so no file was saved. Earlier files: csms debit list", err=True)
        return plan | {"dry_run": False}
    created = call(spec, fields)
    try:
        return created | _download(manifest()["commands"]["debit get"], {"id": str(created["id"])}, flags)
    except Failure as failure:
        raise Failure("cli-debit-file-not-saved", reason=failure.message, id=created["id"]) from None


def _check_link(spec: CommandSpec, fields: Record, _flags: Record) -> Any:
    def fail() -> None:
        raise Failure("cli-link-broken", peer=check["peer"])

    check = call(spec, fields)
    if not check["works"]:
        click.get_current_context().call_on_close(fail)  # after the findings are printed
    return check


def _pull(spec: CommandSpec, fields: Record, _flags: Record) -> Any:
    """Show how many objects have been read, while the server pulls."""
    path, rest = path_for(spec, fields)
    states, done = path_for(manifest()["commands"]["peer modules"], {"id": fields["id"]})[0], threading.Event()

    def watch() -> None:
        with contextlib.suppress(Failure):
            while not done.wait(_REFRESH_SECONDS):
                if read := [each for each in client().rows(states, {}) if each["read_so_far"]]:
                    progress.begin(", ".join(f"{each['module']}: {each['read_so_far']:,}" for each in read))

    with Progress("Waiting for the peer") as progress:
        threading.Thread(target=watch, daemon=True).start()
        try:
            return client().request(spec["method"], path, rest)
        finally:
            done.set()


def _recover_books(spec: CommandSpec, fields: Record, flags: Record) -> Any:
    entered = call(spec, fields)
    if entered and not flags["as_json"]:
        click.echo("These would be entered; nothing was changed." if fields.get("dry_run") else "These were entered.")
    return entered


def _follow_log(spec: CommandSpec, fields: Record, flags: Record) -> Any:
    if not flags["follow"]:
        return call(spec, fields)
    if flags["as_json"]:
        raise Invalid("cli-follow-with-json")
    while True:
        for frame in call(spec, fields):
            click.echo(f"{cell('at', frame['at'])}  {frame['sender']:7}  {printable(frame['frame'])}")
            fields |= {"after": frame["number"], "limit": 10_000}
        time.sleep(_POLL_SECONDS)


def _follow_jobs(spec: CommandSpec, fields: Record, flags: Record) -> Any:
    """Start jobs on chargers and wait for them, showing each step on standard error. Ctrl-C leaves them running."""
    results = call(spec, fields)
    waiting = {} if flags["no_wait"] else {result["reply"]["job"]: result for result in results if result["reply"]}
    while waiting:
        for job in client().rows("/jobs", {"after": min(waiting) - 1}):
            if (result := waiting.get(job["id"])) is None:
                continue
            if result["reply"].get("progress") != job["progress"] and not flags["as_json"]:
                click.echo(printable(f"{job['charger']}: {job['progress']}"), err=True)
            result["reply"] |= {"progress": job["progress"]} | ({"file": job["file"]} if job["file"] else {})
            if job["state"] != "running":
                result["error"] = None if job["state"] == "done" else f"did not finish: {job['progress']}"
                del waiting[job["id"]]
        time.sleep(_POLL_SECONDS if waiting else 0)
    return results


def _follow_test(spec: CommandSpec, fields: Record, _flags: Record) -> Any:
    test, shown = call(spec, fields), None
    while test["state"] == "running":
        if test["doing"] != shown:
            click.echo(shown := test["doing"], err=True)
        time.sleep(_REFRESH_SECONDS)
        test = call(manifest()["commands"]["charger test-result"], {"id": fields["id"]})
    return test


def _watch_events(spec: CommandSpec, fields: Record, flags: Record) -> Any:
    if flags["as_json"]:
        raise Invalid("cli-watch-with-json")
    for event in client().events(spec["path"], fields):
        data = {name: value for name, value in event["data"].items() if value is not None}
        click.echo(f"{event['id']}  {cell('at', event['timestamp'])}  {event['type']}  {cell('data', data)}")
    raise Failure("cli-stream-ended")


def _watch_site(spec: CommandSpec, fields: Record, flags: Record) -> Any:
    site = call(spec, fields)
    with contextlib.suppress(KeyboardInterrupt):
        while sys.stdout.isatty() and not flags["as_json"]:
            click.echo(f"\x1b[H\x1b[2J{site_screen(site)}\n\n{time.strftime('%H:%M:%S')}; Ctrl-C ends it")
            time.sleep(_REFRESH_SECONDS)
            site = call(spec, fields)
    return site


_DOWNLOAD = CustomCommand(_download, _file_option("--out", "Save the result in this file.", required=True))
_JOBS = CustomCommand(_follow_jobs, _flag("--no-wait", "Return as soon as the charger agrees. See: csms job list"))

CUSTOM_COMMANDS = {
    **dict.fromkeys(("file get", "peer export", "driver export", "driver print", "session signed"), _DOWNLOAD),
    **dict.fromkeys(
        (
            "charger print",
            "invoice cdr",
            "invoice page",
            "invoice pack",
            "month print",
            "priority print",
            "settlement print",
            "token print",
        ),
        _DOWNLOAD,
    ),
    **dict.fromkeys(("charger get-log", "charger update-firmware"), _JOBS),
    "bill cdr": _DOWNLOAD,
    "charger log": CustomCommand(_follow_log, _flag("--follow", "Keep showing new messages until you press Ctrl-C.")),
    "charger test": CustomCommand(_follow_test),
    "debit create": CustomCommand(_create_debit_file, _file_option("--out", "Save the result in this file.")),
    "debit get": _DOWNLOAD,
    "journal export": _DOWNLOAD,
    "rent export": _DOWNLOAD,
    "event watch": CustomCommand(_watch_events),
    "file add": CustomCommand(_add_file),
    "invoice cdr": _DOWNLOAD,
    "invoice print": _DOWNLOAD._replace(run=_print_invoice),
    "month close": CustomCommand(_close_month),
    "peer check": CustomCommand(_check_link),
    "peer pull": CustomCommand(_pull),
    "peer recover": CustomCommand(_recover_books),
    "site watch": CustomCommand(_watch_site),
    "statement": CustomCommand(_show_statement, _file_option("--page", "Save it for printing, one sheet per driver.")),
    "token card": CustomCommand(_show_card, _file_option("--qr", "Also save it as a QR code: .png, .svg or .pdf.")),
}
