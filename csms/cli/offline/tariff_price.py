"""`csms tariff price`."""

import json
from pathlib import Path

import click

from csms.cli.output.tables import render
from csms.cli.parameters import json_option
from csms.cli.remote import example
from csms.common.errors import Failure
from csms.common.files import read_file
from csms.common.text import MAX_FILE_BYTES, printable


def command() -> click.Command:
    file = click.Path(path_type=Path, readable=False)
    return click.Command(
        "price",
        callback=_run,
        params=[click.Argument(["tariff"], type=file), click.Argument(["session"], type=file), json_option()],
        help="Price a charging session, to 4 decimals. This needs no server.\n\n"
        "TARIFF: An OCPI 2.2.1 tariff as JSON.\n\n"
        "SESSION: JSON with time_zone, start and periods. Each has a type (charging, parking, paused, reservation or "
        "reservation_expired) and duration_s, and may have kwh, power_kw and current_a.",
        epilog=example("csms tariff price tariff.json session.json"),
    )


def _run(tariff: Path, session: Path, *, as_json: bool) -> None:
    from csms.common.money import to_places
    from csms.operations.upload import Upload
    from csms.tariffs.json_files import read_tariff, read_usage
    from csms.tariffs.pricing.calculation import Unpriced, price, totals

    files = [Upload.model_construct(name=printable(path.name), content=_read(path)) for path in (tariff, session)]
    terms = read_tariff(files[0])
    try:
        charges = price(terms, read_usage(files[1]))
    except Unpriced:
        raise Failure(f"{tariff} uses hourly prices, which only a server has") from None
    net, gross = (f"{to_places(total, 4):f}" for total in totals(charges))
    lines = [
        {"type": each.type, "quantity": float(to_places(each.quantity, 4)), "unit": each.unit}
        | {"net": f"{to_places(each.net, 4):f}", "gross": f"{to_places(each.gross, 4):f}"}
        for each in charges
    ]
    result = {"excl_vat": net, "incl_vat": gross, "currency": terms.currency, "lines": lines}
    click.echo(json.dumps(result) if as_json else render(result))


def _read(path: Path) -> bytes:
    return read_file(path, MAX_FILE_BYTES, too_large=Failure(f"{path} is over {MAX_FILE_BYTES >> 20} MiB"))
