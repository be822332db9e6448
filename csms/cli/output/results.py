"""Formats credentials, links, the summaries of imports, and chargers' replies."""

import json
from collections.abc import Callable

from csms.cli.output.tables import Record, Views, cell, render, table
from csms.common.text import printable

_MAX_NAMES = 20


def _credentials(charger: Record) -> str:
    shown = {"URL": charger["url"], "user name": charger["id"]}
    if charger["password"] is None:
        return f"Type this into the charger:\n{render(shown)}"
    shown["password"] = charger["password"]
    return f"Type this into the charger. The password is shown only now.\n{render(shown)}"


def _import_summary(result: Record) -> str:
    lines = _first_rows(result)
    if result["additions"]:
        more = ", ..." * (result["added"] > _MAX_NAMES)
        lines += [printable(f"New: {', '.join(result['additions'][:_MAX_NAMES])}{more}"), ""]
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


def _price_import_summary(result: Record) -> str:
    summary = {name: value for name, value in result.items() if name not in ("notes", "first_rows")}
    return "\n".join([*_first_rows(result), render(summary), *map(printable, result["notes"])])


def _first_rows(result: Record) -> list[str]:
    return ["The first rows are understood as:", *table(result["first_rows"]), ""] if result["first_rows"] else []


def _user_link(purpose: str) -> Callable[[Record], str]:
    """Return a view of a one-time link. `purpose` says what the user does with it."""
    return lambda user: (
        f"With this link, {printable(user['name'])} {purpose}. "
        f"It works once, until {cell('expires_at', user['expires_at'])}.\n  {user['link']}"
    )


def _webhook_secret(webhook: Record) -> str:
    return f"The receiver checks signatures with this secret. It is shown only now.\n  {webhook['secret']}"


def charger_replies(results: list[Record]) -> str:
    """Format what one or more chargers answered to a command."""
    if len(results) == 1 and results[0]["reply"]:
        return render(results[0]["reply"])
    if any(isinstance(value, list) for result in results for value in (result["reply"] or {}).values()):
        replies = (f"{printable(r['charger'])}:\n{render(r['reply'] or {'error': r['error']})}" for r in results)
        return "\n\n".join(replies)
    texts = [
        r["error"] or ", ".join(f"{name} {value}" for name, value in r["reply"].items()) or "done" for r in results
    ]
    return render([{"charger": r["charger"], "result": text} for r, text in zip(results, texts, strict=True)])


def card_text(card: Record) -> str:
    """Return a Service token as the text that a card or a QR code holds."""
    return json.dumps(card, separators=(",", ":"))


VIEWS: Views = {
    **dict.fromkeys(("charger add", "charger adopt", "charger replace", "charger set-password"), _credentials),
    **dict.fromkeys(("charger import", "driver import", "site import", "token import"), _import_summary),
    **dict.fromkeys(("webhook add", "webhook rotate"), _webhook_secret),
    "ca show": lambda root: root["certificate"].rstrip(),
    "charger call": lambda reply: json.dumps(reply, indent=2),
    "key add": lambda key: f"The key is shown only now.\n{render(key)}",
    "tariff import": _price_import_summary,
    "token card": card_text,
    "user add": _user_link("chooses a password"),
    "user link": _user_link("signs in"),
    "user reset": _user_link("chooses a new password"),
}
