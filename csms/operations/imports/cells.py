"""From a list's cells to the values that an operation's fields take."""

import re
import unicodedata
from collections.abc import Mapping
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from csms.common.errors import BadValue, Failure
from csms.common.messages import Message
from csms.operations.declare import Input
from csms.tabular.columns import Column
from csms.tabular.numbers import AmbiguousNumber, decimal_mark_of, read_number
from csms.tabular.table import Row, Table
from csms.tabular.times import TimeReader, with_fixed_offset
from csms.tabular.units import conversion_factor, read_unit, split_quantity, unit_in_heading

Fields = dict[str, str | list[str]]

_YES = {"yes", "y", "true", "t", "on", "1", "x", "ja", "j", "wahr", "waar", "sann", "sand", "sant", "oui", "vrai"}
_NO = {"no", "n", "false", "f", "off", "0", "nein", "nee", "nei", "nej", "falsch", "onwaar", "usann", "falsk", "falskt"}
_NO |= {"non", "faux"}
_PUNCTUATION = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2011\u2013\u2014", "''\"\"----")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|(DIV/0|REF|BEZUG|VALUE|WERT|NUM|NULL|SPILL|CALC)!|NAME\?|##+)")
# What a spreadsheet makes of a long number. The digits that it dropped are gone.
_ROUNDED_NUMBER = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)


class CellFormat(NamedTuple):
    """How a field's cells are read. An `end` is a time for which a day alone means the end of that day."""

    kind: Literal["text", "id", "secret", "list", "number", "flag", "time", "end", "day"] = "text"
    unit: str | None = None
    choices: tuple[str, ...] = ()

    @property
    def column_kind(self) -> Literal["text", "number", "time"]:
        """The kind of column to look for in the table."""
        return "number" if self.kind == "number" else "time" if self.kind in ("time", "end", "day") else "text"


def cell_formats(model: type[Input]) -> dict[str, CellFormat]:
    """Return how each field of a model is read, judged by its JSON schema."""
    return {name: _shape(name, field) for name, field in model.model_json_schema()["properties"].items()}


def _shape(name: str, field: dict[str, Any]) -> CellFormat:
    schema = field.get("anyOf", [field])[0]
    match schema.get("type"):
        case "number" | "integer":
            return CellFormat("number", unit_in_heading(name))
        case "boolean":
            return CellFormat("flag")
        case "array":
            return CellFormat("list")
    return CellFormat("secret" if schema.get("format") == "password" else "text", choices=tuple(schema.get("enum", ())))


class CellReader:
    """Reads a table's rows. The decimal mark, and the order of day and month, are judged from all of them."""

    def __init__(self, table: Table, shapes: Mapping[str, CellFormat], zone: tzinfo, date_order: str | None) -> None:
        self._table = table
        self.gaps: list[int] = []  # the rows in which a word such as n/a stands for a number or a time
        present = {name: shape for name, shape in shapes.items() if name in table.places}
        self._shapes = {Column(name, shape.column_kind): shape for name, shape in present.items()}
        self._units = {column: unit_in_heading(table.heading(column.name)) for column in self._shapes}
        self._decimal_mark = decimal_mark_of(split_quantity(cell)[0] for cell in self._cells_of_kind("number"))
        self._times = TimeReader(table.name, self._cells_of_kind("time"), zone, date_order)

    def read(self, row: Row) -> Fields:
        """Return a row's values by field. An empty cell gives no field."""
        fields = {}
        for column, shape in self._shapes.items():
            try:
                if cell := self._table.cell(row, column):
                    fields[column.name] = self._value(row, column, shape, cell)
                elif column.kind != "text" and self._table.is_filled(row, column):
                    self.gaps.append(row.number)
            except ValueError as error:
                raise Failure(Message.of(error), field=column.name) from None
        return fields

    def _cells_of_kind(self, kind: str) -> list[str]:
        columns = [column for column in self._shapes if column.kind == kind]
        return [self._table.cell(row, column) for column in columns for row in self._table.rows]

    def _value(self, row: Row, column: Column, shape: CellFormat, cell: str) -> str | list[str]:
        if _SPREADSHEET_ERROR.fullmatch(cell):
            raise BadValue("import-cell-error", error=cell[:20])
        match shape.kind:
            case "id" | "secret":
                if _ROUNDED_NUMBER.fullmatch(cell):
                    raise BadValue("import-cell-rounded")
                # A password is taken raw, since it may begin with the apostrophe that escapes a formula.
                return cell if shape.kind == "id" else row.cells[self._table.places[column.name][0]]
            case "number":
                return self._number(cell, self._units[column], shape.unit)
            case "time" | "end":
                return self._time(row, column, cell, is_end=shape.kind == "end").isoformat()
            case "day":
                return self._times.written(cell)[0].date().isoformat()
            case "flag":
                return "yes" if _word(cell) in _YES else "no" if _word(cell) in _NO else cell
            case "list":
                return [part.strip() for part in re.split(r"[|\r\n]", cell) if part.strip()]
        choice = re.sub("[ _]", "-", _word(cell)) if shape.choices else None
        return choice if choice and choice in shape.choices else " ".join(cell.split())

    def _number(self, cell: str, heading_unit: str | None, unit: str | None) -> str:
        text, cell_unit = split_quantity(cell)
        try:  # nobody gives amps to three decimals, so 1.234 is ambiguous
            number = read_number(text, self._decimal_mark, point_is_ambiguous=True)
        except AmbiguousNumber:
            raise
        except ValueError:
            raise BadValue("must-be-number") from None
        if cell_unit and not (unit and read_unit(cell_unit)):
            raise BadValue("must-be-number")
        if unit:
            number *= Decimal(str(conversion_factor(read_unit(cell_unit) or heading_unit or unit, unit)))
        return f"{round(float(number), 9):.9f}".rstrip("0").rstrip(".")

    def _time(self, row: Row, column: Column, cell: str, *, is_end: bool) -> datetime:
        at, has_clock = self._times.written(cell)
        at += timedelta(days=is_end and not has_clock)
        return with_fixed_offset(self._times.placed(at, self._table.zone(column.name, row)))


def plain_punctuation(text: str) -> str:
    """Undo what a word processor makes of apostrophes, quotes and dashes."""
    return text.translate(_PUNCTUATION)


def _word(cell: str) -> str:
    return plain_punctuation(unicodedata.normalize("NFKC", cell).lower().rstrip("."))
