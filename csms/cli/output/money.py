"""Statements, invoices and peers, for people."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

import click

from csms.cli.calling import call
from csms.cli.custom_commands import SAVED, CustomCommand, file_option, save
from csms.cli.manifest import CommandSpec, manifest
from csms.cli.output.tables import Record, cell, render, table
from csms.common.errors import Failure
from csms.common.text import printable

_SUMMED = ("kwh", "net", "vat", "gross", "paid", "owes")
_BILL_COLUMNS = ["id", "billid", "started_at", "token", "charger", "energy_wh", "net", "vat", "gross", "credited_by"]


def _statement(spec: CommandSpec, fields: Record, values: Record) -> Any:
    if values["page"]:
        return save(manifest()["commands"]["month print"], fields, values["page"])
    return call(spec, fields)


def _statement_table(lines: list[Record] | Record) -> str:
    if not lines or isinstance(lines, dict):
        return render(lines)
    totals = []
    for currency in sorted({line["currency"] for line in lines}):
        its = [line for line in lines if line["currency"] == currency]
        total: Record = {n: its[0][n] and f"{sum(Decimal(line[n]) for line in its):f}" for n in _SUMMED}
        about = {"driver": "Total", "reference": " ", "currency": currency}
        totals.append(total | about | {"sessions": sum(line["sessions"] for line in its)})
    return render(lines + totals, manifest()["commands"]["statement"]["columns"])


def _close(spec: CommandSpec, fields: Record, values: Record) -> Any:
    """The loose ends are shown where they are the cause of a refusal, or have been passed over."""
    loose = [] if values["as_json"] else call(manifest()["commands"]["month check"], {"month": fields["month"]})
    try:
        return call(spec, fields)
    except Failure as refusal:
        loose = loose if refusal.field == "anyway" else []
        raise
    finally:
        if loose:
            click.echo(f"{render(loose)}\n")


def _invoice(invoice: Record) -> str:
    parties = {side: (invoice[side] or {}).get("legal_name") for side in ("seller", "buyer")}
    return render(invoice | parties | {"bills": [{n: bill[n] for n in _BILL_COLUMNS} for bill in invoice["bills"]]})


def _tariff(tariff: Record) -> str:
    given = {name: value for name, value in (tariff["terms"] or {}).items() if value is not None}
    terms = "; ".join(f"{name.replace('_', ' ')} {cell(name, value)}" for name, value in sorted(given.items()))
    facts = {name: value for name, value in tariff.items() if name not in ("ocpi", "notes")} | {"terms": terms}
    return "\n".join([render(facts), *(f"Note: {printable(text)}" for text in tariff["notes"])])


def _invitation(made: Record) -> str:
    return (
        f"Send this command to {made['peer']} as you would a password. It works once, until "
        f"{cell('at', made['expires_at'])}.\n\ncsms peer join {made['invitation']}"
    )


def _link(check: Record) -> str:
    verdict = f"The link with {check['peer']} " + ("works." if check["works"] else "does not work as it should:")
    lines = [verdict, *(f"  {text}" for text in check["problems"]), *(f"Note: {text}" for text in check["advice"])]
    return "\n".join(map(printable, lines))


def _differences(found: list[Record]) -> str:
    columns = manifest()["commands"]["peer reconcile"]["columns"]
    lines = table(found, columns) if found else ["Its bills for our drivers agree with our books."]
    return "\n".join([*lines, "Our bills for its drivers were not compared: for those, it runs csms peer reconcile."])


VIEWS: dict[str, Callable[[Any], str]] = {
    "statement": _statement_table,
    "invoice show": _invoice,
    "peer invite": _invitation,
    "peer reconcile": _differences,
    **dict.fromkeys(("tariff add", "tariff set", "tariff show"), _tariff),
    **dict.fromkeys(("peer check", "peer join", "peer rotate"), _link),
}
EXTRAS = {
    "statement": CustomCommand(
        file_option("--page", "Save it as a page to print, with a sheet for each driver."), _statement
    ),
    "month close": CustomCommand(list, _close),
    **dict.fromkeys(("month print", "invoice print", "token print", "charger print"), SAVED),
}
