"""`csms tariff price`: prices a charging session from two JSON files."""

import json
from pathlib import Path

import click

from csms.cli.help_groups import example
from csms.cli.output.tables import render
from csms.cli.parameters import JSON_OPTION
from csms.common.errors import Failure
from csms.common.text import MAX_FILE_BYTES, printable, read_file

_PATH = click.Path(path_type=Path, readable=False)
_TARIFF = click.Argument(["tariff"], type=_PATH, help="A JSON file with an OCPI 2.2.1 tariff.")
_SESSION = click.Argument(
    ["session"],
    type=_PATH,
    help="A JSON file with time_zone, start and periods. Each period has a type (charging, parking, paused, "
    "reservation or reservation_expired) and duration_s. It may also have kwh, power_kw and current_a.",
)


@click.command(
    "price", params=[_TARIFF, _SESSION, JSON_OPTION], epilog=example("csms tariff price tariff.json session.json")
)
def command(tariff: Path, session: Path, *, as_json: bool) -> None:
    """Calculate the price of a charging session, to 4 decimals. This needs no server."""
    from csms.common.money import to_places
    from csms.operations.upload import Upload
    from csms.tariffs.json_files import read_tariff, read_usage
    from csms.tariffs.pricing.calculation import Unpriced, price, totals

    def upload(path: Path) -> Upload:
        too_large = Failure("cli-json-file-too-large", path=path, mib=MAX_FILE_BYTES >> 20)
        content = read_file(path, MAX_FILE_BYTES, too_large=too_large)
        return Upload.model_construct(name=printable(path.name), content=content)

    tariff_file, session_file = upload(tariff), upload(session)
    terms = read_tariff(tariff_file)
    try:
        costs = price(terms, read_usage(session_file))
    except Unpriced:
        raise Failure("cli-tariff-needs-server", path=tariff) from None
    net, gross = (f"{to_places(total, 4):f}" for total in totals(costs))
    lines = [
        {"type": each.type, "quantity": float(to_places(each.quantity, 4)), "unit": each.unit}
        | {"net": f"{to_places(each.net, 4):f}", "gross": f"{to_places(each.gross, 4):f}"}
        for each in costs
    ]
    result = {"excl_vat": net, "incl_vat": gross, "currency": terms.currency, "lines": lines}
    click.echo(json.dumps(result) if as_json else render(result))
