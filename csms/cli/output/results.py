"""The few results that people need in another form than a table."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from csms.cli.output.tables import Record, cell, render, table
from csms.common.errors import Failure, Invalid
from csms.common.text import printable

_NAMES_SHOWN = 20


def _credentials(charger: Record) -> str:
    shown = {"URL": charger["url"], "user name": charger["id"]}
    if charger["password"] is None:
        return f"Type this into the charger:\n{render(shown)}"
    shown["password"] = charger["password"]
    return f"Type this into the charger. The password is shown only now.\n{render(shown)}"


def _imported(result: Record) -> str:
    lines = _understood(result)
    if result["additions"]:
        more = ", ..." * (result["added"] > _NAMES_SHOWN)
        lines += [printable(f"New: {', '.join(result['additions'][:_NAMES_SHOWN])}{more}"), ""]
    if result["changes"]:
        lines += ["Changes:", *table(result["changes"]), ""]
    if result["dry_run"]:
        lines.append("{added} would be added, {changed} changed and {unchanged} left as they are.".format(**result))
        lines.append("This was a dry run, so nothing was changed.")
    elif result["changed"] or result["unchanged"]:
        lines.append("Added {added}, changed {changed}, and left {unchanged} as they were.".format(**result))
    else:
        lines.append(f"Added {result['added']}.")
    lines += map(printable, result["notes"])
    if result.get("without_password"):
        lines.append(f"{result['without_password']} connect without a password. See: csms charger set-password --help")
    if result["ignored_columns"]:
        lines.append(printable(f"Ignored the columns: {', '.join(result['ignored_columns'])}"))
    if result.get("generated_passwords"):
        lines += ["These passwords were generated, and are shown only now:", *table(result["generated_passwords"])]
    return "\n".join(lines)


def _prices_imported(result: Record) -> str:
    summary = {name: value for name, value in result.items() if name not in ("notes", "first_rows")}
    return "\n".join([*_understood(result), render(summary), *map(printable, result["notes"])])


def _understood(result: Record) -> list[str]:
    return ["The first rows are understood as:", *table(result["first_rows"]), ""] if result["first_rows"] else []


def _user_link(purpose: str) -> Callable[[Record], str]:
    return lambda user: (
        f"With this link, {printable(user['name'])} {purpose}. "
        f"It works once, until {cell('expires_at', user['expires_at'])}.\n  {user['link']}"
    )


def _secret(webhook: Record) -> str:
    return f"The receiver checks signatures with this secret. It is shown only now.\n  {webhook['secret']}"


def results(each: list[Record]) -> str:
    """What chargers answered to a command."""
    if len(each) == 1 and each[0]["reply"]:
        return render(each[0]["reply"])
    if any(isinstance(value, list) for result in each for value in (result["reply"] or {}).values()):
        return "\n\n".join(f"{printable(r['charger'])}:\n{render(r['reply'] or {'error': r['error']})}" for r in each)
    said = [r["error"] or ", ".join(f"{name} {value}" for name, value in r["reply"].items()) or "done" for r in each]
    return render([{"charger": r["charger"], "result": text} for r, text in zip(each, said, strict=True)])


def card_text(card: Record) -> str:
    return json.dumps(card, separators=(",", ":"))


def write_qr(card: Record, path: Path) -> None:
    import segno

    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise Invalid("--qr: the file's name must end in .png, .svg or .pdf")
    try:
        segno.make(card_text(card), error="m", micro=False).save(str(path), scale=8, light="white")
    except OSError as error:
        raise Failure(f"{path}: {error.strerror}") from None


VIEWS: dict[str, Callable[[Any], str]] = {
    "charger add": _credentials,
    "charger set-password": _credentials,
    "charger import": _imported,
    "charger call": lambda reply: json.dumps(reply, indent=2),
    "site import": _imported,
    "tariff import": _prices_imported,
    "token import": _imported,
    "token card": card_text,
    "charger adopt": _credentials,
    "charger replace": _credentials,
    "driver import": _imported,
    "peer recover": lambda entered: render(entered) if entered else "Nothing was missing from our books.",
    "user add": _user_link("chooses a password"),
    "user reset": _user_link("chooses a new password"),
    "user link": _user_link("signs in"),
    "key add": lambda key: f"The key is shown only now.\n{render(key)}",
    "webhook add": _secret,
    "webhook rotate": _secret,
    "ca show": lambda root: root["certificate"].rstrip(),
}
