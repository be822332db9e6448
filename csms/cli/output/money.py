"""Formats statements, invoices, tariffs and the links with peers."""

from decimal import Decimal

from csms.cli.manifest import manifest
from csms.cli.output.tables import Record, Views, cell, render, table
from csms.common.text import printable

_SUMMED_COLUMNS = ("kwh", "net", "vat", "gross", "fees", "rounding", "paid", "owes")
_BILL_COLUMNS = ["id", "billid", "started_at", "token", "charger", "energy_wh", "net", "vat", "gross", "credited_by"]


def _statement(lines: list[Record] | Record) -> str:
    """Format a statement with a total for each currency. With `--page`, the result names only the saved file."""
    if not lines or isinstance(lines, dict):
        return render(lines)
    totals = []
    for currency in sorted({line["currency"] for line in lines}):
        own = [line for line in lines if line["currency"] == currency]
        total: Record = {n: own[0][n] and f"{sum(Decimal(line[n]) for line in own):f}" for n in _SUMMED_COLUMNS}
        total["sessions"] = sum(line["sessions"] for line in own)
        totals.append(total | {"driver": "Total", "reference": " ", "currency": currency})
    return render(lines + totals, manifest()["commands"]["statement"]["columns"])


def _invoice(invoice: Record) -> str:
    parties = {side: (invoice[side] or {}).get("legal_name") for side in ("seller", "buyer")}
    columns = _BILL_COLUMNS + ["charged_by"] * any(bill["charged_by"] for bill in invoice["bills"])
    return render(invoice | parties | {"bills": [{n: bill[n] for n in columns} for bill in invoice["bills"]]})


def _month(month: Record) -> str:
    counts = ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in month["documents"].items() if count)
    return render(month | {"documents": counts or None})


def _tariff(tariff: Record) -> str:
    given = {name: value for name, value in (tariff["terms"] or {}).items() if value is not None}
    terms = "; ".join(f"{name.replace('_', ' ')} {cell(name, value)}" for name, value in sorted(given.items()))
    fields = {name: value for name, value in tariff.items() if name not in ("ocpi", "notes")} | {"terms": terms}
    return "\n".join([render(fields), *(f"Note: {printable(text)}" for text in tariff["notes"])])


def _invitation(invitation: Record) -> str:
    if "token" in invitation:
        return (
            f"Send these to {invitation['peer']} as you would a password. It can register with them once, until "
            f"{cell('at', invitation['expires_at'])}.\n\n"
            f"Versions URL: {invitation['versions_url']}\nToken A: {invitation['token']}"
        )
    return (
        f"Send this command to {invitation['peer']} as you would a password. It works once, until "
        f"{cell('at', invitation['expires_at'])}.\n\ncsms peer join {invitation['invitation']}"
    )


def _link_check(check: Record) -> str:
    verdict = f"The link with {check['peer']} " + ("works." if check["works"] else "does not work as it should:")
    lines = [verdict, *(f"  {text}" for text in check["problems"]), *(f"Note: {text}" for text in check["advice"])]
    return "\n".join(map(printable, lines))


def _differences(differences: list[Record]) -> str:
    columns = manifest()["commands"]["peer reconcile"]["columns"]
    lines = table(differences, columns) if differences else ["Its bills for our drivers agree with our books."]
    return "\n".join([*lines, "Our bills for its drivers were not compared: for those, it runs csms peer reconcile."])


VIEWS: Views = {
    "statement": _statement,
    "invoice show": _invoice,
    "month show": _month,
    "peer invite": _invitation,
    "peer reconcile": _differences,
    "peer recover": lambda entered: render(entered) if entered else "Nothing was missing from our books.",
    **dict.fromkeys(("tariff add", "tariff set", "tariff show"), _tariff),
    **dict.fromkeys(("peer check", "peer join", "peer register", "peer rotate"), _link_check),
}
