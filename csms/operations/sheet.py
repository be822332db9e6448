"""Importing a table: each row becomes an operation's input, and every bad row is named."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from pydantic import Field, ValidationError

from csms.errors import BadFile, Failure
from csms.operations.context import Context
from csms.operations.csv_text import column_name, find_header, ignored_columns
from csms.operations.declare import Input, Output
from csms.operations.fields import as_invalid
from csms.operations.upload import Upload
from csms.text import printable

Item = TypeVar("Item", bound=Input)

MOST_ROWS = 100_000

_MOST_FAULTS = 100
_TOTALS = ("total", "totals", "grand total", "sum")
# What a spreadsheet makes of a long number. The digits that it dropped are gone.
_ROUNDED_NUMBER = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)


# The items that cannot be added, by their place in the list. `add` and `import` share their code,
# and each reports these in its own way.
Refusals = dict[int, Failure]
Fields = dict[str, str]


class Dialect(NamedTuple):
    """Another program's table."""

    id_column: str
    translate: Callable[[Fields], Fields]  # from its columns to ours


class SheetInput(Input):
    dry_run: bool = Field(False, description="Check the file, and change nothing.")


class Imported(Output):
    added: int = Field(description="Or, in a dry run, how many would be.")
    dry_run: bool
    ignored_columns: list[str]


def raise_first(refusals: Refusals) -> None:
    for failure in refusals.values():
        raise failure


@dataclass(frozen=True)
class Sheet(Generic[Item]):
    name: str
    ignored_columns: list[str]
    items: list[Item] = field(default_factory=list)
    row_numbers: list[int] = field(default_factory=list)
    faults: dict[int, Failure] = field(default_factory=dict)  # by row

    def conclude(self, ctx: Context, given: SheetInput, refusals: Refusals) -> Imported:
        """Name every bad row at once, if there is any."""
        faults = sorted({**self.faults, **{self.row_numbers[index]: f for index, f in refusals.items()}}.items())
        lines = [
            f"{self.name}, row {row}{f', column {f.field}' if f.field else ''}: {f}" for row, f in faults[:_MOST_FAULTS]
        ]
        if len(faults) > _MOST_FAULTS:
            lines.append(f"{self.name} has {len(faults) - _MOST_FAULTS} more bad rows")
        if lines:
            raise BadFile("\n".join(lines) + "; nothing was imported")
        ctx.dry_run = given.dry_run
        return Imported(added=len(self.items), dry_run=given.dry_run, ignored_columns=self.ignored_columns)


def read_sheet(
    file: Upload,
    model: type[Item],
    key: str = "id",
    dialect: Dialect | None = None,
    headings: Fields | None = None,
    *,
    one_heading: bool = False,
) -> Sheet[Item]:
    """One item a row, with the model's fields as columns. The `key` column is required, and its values are distinct.

    `headings` has what else people call a column, with the field that it stands for. The field's own heading
    outranks those, unless there must be only `one_heading`, because either column could be meant.
    """
    known, headings = [*model.model_fields], headings or {}
    keys = [key, *(other for other in headings if headings[other] == key), *([dialect.id_column] if dialect else [])]
    header_number, header, rows = find_header(file, keys)
    if one_heading:
        _refuse_rivals(f"{file.name}, row {header_number}", header, headings)
    columns = _columns(header, known, headings)
    foreign = dialect if key not in columns else None
    sheet = Sheet[Item](file.name, [] if foreign else ignored_columns(file.name, header_number, columns, known))
    first_rows: dict[str, int] = {}
    for number, cells in rows:
        if not any(cells) or cells == header or cells[0].startswith("```"):
            continue
        if len(sheet.items) + len(sheet.faults) == MOST_ROWS:
            raise BadFile(f"{file.name} has more than {MOST_ROWS:,} rows; split it")
        try:
            fields = _fields(columns, cells)
            fields = foreign.translate(fields) if foreign else {name: fields[name] for name in known if name in fields}
            _check_key(fields, key, cells[0])
            if (first := first_rows.setdefault(fields[key].lower(), number)) != number:
                raise Failure(f"{printable(fields[key])} is also in row {first}", field=key)
            sheet.items.append(model.model_validate(fields))
            sheet.row_numbers.append(number)
        except ValidationError as error:
            sheet.faults[number] = as_invalid(error)
        except Failure as failure:
            sheet.faults[number] = failure
    if not sheet.items and not sheet.faults:
        raise BadFile(f"{file.name} has a header but no rows")
    return sheet


def _refuse_rivals(place: str, header: list[str], headings: Fields) -> None:
    columns = dict.fromkeys(map(column_name, header))
    for name in headings.values():
        if len(rivals := [column for column in columns if headings.get(column, column) == name]) > 1:
            raise BadFile(f"{place}: the {name} could be in the column {' or '.join(rivals)}; rename all but one")


def _columns(header: list[str], known: list[str], headings: Fields) -> list[str]:
    """Another heading counts only where the field's own is absent."""
    plurals = {f"{name}s": name for name in known}
    columns = [plurals.get(column, column) for column in map(column_name, header)]
    return [column if headings.get(column) in columns else headings.get(column, column) for column in columns]


def _fields(columns: list[str], cells: list[str]) -> Fields:
    fields = {column: cell for column, cell in itertools.zip_longest(columns, cells, fillvalue="") if cell}
    if "" in fields:
        raise Failure("a cell has no heading; put quotes round any value that holds the separator")
    return fields


def _check_key(fields: Fields, key: str, first_cell: str) -> None:
    if key not in fields:
        raise Failure("is empty", field=key)
    if any(cell.lower().rstrip(":") in _TOTALS for cell in (fields[key], first_cell)):
        raise Failure("this looks like a row of totals; delete it")
    for column in (key, "password", "parent"):
        if _ROUNDED_NUMBER.fullmatch(fields.get(column, "")):
            raise Failure("a spreadsheet has rounded this number; format the column as text", field=column)
