"""What the flags of the offline tools have in common."""

from pathlib import Path
from typing import Any

import click

FILE_ARGUMENT = click.Argument(["file"], type=click.Path(path_type=Path), required=False)
OUTPUT_FILE = click.Path(dir_okay=False, path_type=Path)


def option(flag: str, metavar: str | None, text: str, kind: object = None, **more: Any) -> click.Option:
    """Return a flag with its help. `kind` is click's `type`."""
    return click.Option([flag], type=kind, metavar=metavar, help=text, **more)


def choice(*choices: str) -> click.Choice[str]:
    """Return a choice in which letter case does not matter."""
    return click.Choice(choices, case_sensitive=False)


_COLUMN = "Name the heading of a column. Join a date and a time as in arrival=Date+Time. You can repeat this."
_ORDER = "Say how to read a date such as 01/02/2027, if no other date in the file shows the order."
HINT_OPTIONS = [  # for reading a file of charging records; they are the fields of `FileHints`
    option("--column", "NAME=HEADING", _COLUMN, multiple=True),
    option("--timezone", "ZONE", "Give the site's time zone, such as Europe/Oslo, for times that name none."),
    option("--date-order", None, _ORDER, choice("day-first", "month-first")),
    option("--energy-unit", None, "Give the unit of energy, if the heading does not.", choice("kWh", "Wh")),
    option("--encoding", "NAME", "Give the encoding of a CSV file whose letters look wrong, such as cp1250."),
    option("--sheet", "NAME", "Name the sheet to read, if the workbook has several that could be meant."),
]


def require_different_files(flags: str, *paths: Path | None) -> None:
    """Refuse to write over the input, or to write two results to one file."""
    given = [path.resolve() for path in paths if path]
    if len({*given}) < len(given):
        raise click.UsageError(f"{flags} must be different files.")
