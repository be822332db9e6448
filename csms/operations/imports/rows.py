"""Reading a list to import: each row of a table becomes an operation's input, and every bad row is named."""

import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Annotated, Generic, Literal, NamedTuple, TypeVar
from zoneinfo import ZoneInfo

from pydantic import Field, StringConstraints, ValidationError

from csms.common.errors import BadFile, Failure
from csms.common.messages import Message
from csms.common.text import printable
from csms.common.validation_messages import as_invalid
from csms.db.installation import provider_zone
from csms.operations.context import Context
from csms.operations.declare import Input
from csms.operations.fields import Printable, Text, Zone
from csms.operations.imports.cells import CellFormat, CellReader, Fields, cell_formats, plain_punctuation
from csms.operations.upload import Upload
from csms.tabular.columns import Column, FileHints
from csms.tabular.numbers import StoredNumber
from csms.tabular.table import ZONE_COLUMN, Table, is_totals_row, read_table
from csms.tabular.units import heading_words

Item = TypeVar("Item", bound=Input)

MAX_ROWS = 100_000
PREVIEW_ROWS = 5  # in a dry run

# The items that cannot be added, by their index. `add` and `import` share code, and each reports these in its own way.
Refusals = dict[int, Failure]


class SheetInput(Input):
    """A file to import, and how to read it."""

    file: Upload
    dry_run: bool = Field(False, description="Show how the file is read and what would change. Change nothing.")
    column: list[Annotated[str, StringConstraints(max_length=300), Printable]] | None = Field(
        None, max_length=50, description="Read a column as NAME=HEADING, or skip it with NAME= alone."
    )
    sheet: Text | None = Field(None, description="Read this sheet of the workbook, if it has several.")
    encoding: Text | None = Field(None, description="Use this encoding, such as cp1250, if letters look wrong.")

    @property
    def hints(self) -> FileHints:
        """What the caller said about how to read the file."""
        return FileHints(self.column or (), encoding=self.encoding, sheet=self.sheet)


class DatedSheetInput(SheetInput):
    """A file with dates to import, and how to read it."""

    timezone: Zone | None = Field(
        None, description="Read times that have no zone in this zone. By default, the provider's own."
    )
    date_order: Literal["day-first", "month-first"] | None = Field(
        None, description="Sets how to read a date such as 01/02/2027, if no other date in the file shows the order."
    )

    @property
    def hints(self) -> FileHints:
        """What the caller said about how to read the file."""
        return super().hints._replace(date_order=self.date_order)

    async def zone(self, ctx: Context) -> tzinfo:
        """Return the zone of the times that name none."""
        return ZoneInfo(self.timezone) if self.timezone else await provider_zone(ctx.db)


class Dialect(NamedTuple):
    """The columns of another program's table, and how to translate them."""

    shapes: Mapping[str, CellFormat]  # its columns, of which the first holds the id
    translate: Callable[[Fields], Fields]  # from its columns to ours
    defaults: Fields  # its own, for what is added
    zone: tzinfo = UTC


class Layout(NamedTuple, Generic[Item]):
    """The columns of one kind of list. They are the model's fields."""

    model: type[Item]
    keys: Sequence[str]  # each row needs one of these, and no two rows have the same
    headings: Mapping[str, str]  # by field: a pattern for what else people call it
    sole: Sequence[str] = ()  # for these fields two headings that fit are ambiguous, even if one is the field's name
    shapes: Mapping[str, CellFormat] = {}  # where the field's type does not say enough
    dialect: Dialect | None = None


class ImportRow(NamedTuple, Generic[Item]):
    """A valid row: its number in the file, and the input that it stands for."""

    row: int
    item: Item
    fields: Fields  # only those whose cells are filled


@dataclass(frozen=True)
class ImportRows(Generic[Item]):
    """A file as it was read: its valid rows, and the error of each other row."""

    name: str
    shapes: Mapping[str, CellFormat]
    ignored_columns: list[str]
    notes: list[Message]
    entries: list[ImportRow[Item]] = field(default_factory=list)
    errors: dict[int, Failure] = field(default_factory=dict)  # by row

    def use_stored_spelling(self, name: str, stored: Iterable[str]) -> None:
        """Use the stored spelling of a value that differs from it only in the form of an apostrophe or a dash."""
        exact = {text.lower(): text for text in stored}
        alike = {plain_punctuation(lower): text for lower, text in exact.items()}
        for entry in self.entries:
            lower = str(entry.fields.get(name, "")).lower()
            if lower not in exact and (text := alike.get(plain_punctuation(lower))):
                entry.fields[name] = text
                setattr(entry.item, name, text)


def raise_first(refusals: Refusals) -> None:
    """Raise the first refusal, if there is any."""
    for failure in refusals.values():
        raise failure


def read_sheet(given: SheetInput, layout: Layout[Item], zone: tzinfo = UTC) -> ImportRows[Item]:
    """Read a file, with one item in each row. `zone` is that of the times that name none."""
    ours = cell_formats(layout.model) | dict(layout.shapes)
    theirs = dict(layout.dialect.shapes if layout.dialect else {})
    columns = [_column(name, shape, layout) for name, shape in (theirs | ours).items()]
    columns += [ZONE_COLUMN] * any(shape.kind in ("time", "end") for shape in (theirs | ours).values())
    columns.sort(key=lambda column: column.name not in layout.keys)
    table = read_table(given.file.name, given.file.content, columns, given.hints, MAX_ROWS)
    dialect = layout.dialect if table.places.keys().isdisjoint(layout.keys) else None
    if not dialect:
        _refuse_misspellings(table, [name for name in ours if name not in given.hints.headings(columns)])
    cells = CellReader(table, theirs if dialect else ours, dialect.zone if dialect else zone, given.hints.date_order)
    unread = [*table.unread, *(table.heading(name) for name in table.places if name in theirs.keys() - ours)]
    ignored = [] if dialect else ["_".join(heading_words(heading)) for heading in unread]
    sheet = ImportRows[Item](table.name, ours, ignored, [*table.notes, *_guess_notes(table, ours)])
    first_rows: dict[str, int] = {}
    for row in table.rows:
        try:
            if table.overflows(row):
                raise Failure("import-cell-without-heading")
            fields = dialect.translate(cells.read(row)) if dialect else cells.read(row)
            if not (key := next((key for key in layout.keys if key in fields), None)):
                raise Failure("import-cell-empty", field=layout.keys[0])
            key_first = [str(fields[key]), *(cell for cell in row.cells if cell != fields[key])]
            if is_totals_row(row.cells) or is_totals_row(key_first):
                raise Failure("import-row-of-totals")
            if (first := first_rows.setdefault(str(fields[key]).lower(), row.number)) != row.number:
                raise Failure("import-duplicate-row", row=first, field=key)
            item = layout.model.model_validate((dialect.defaults if dialect else {}) | fields)
            sheet.entries.append(ImportRow(row.number, item, fields))
        except ValidationError as error:
            sheet.errors[row.number] = as_invalid(error)
        except Failure as failure:
            sheet.errors[row.number] = failure
    if cells.gaps:
        sheet.notes.append(Message("import-note-gaps", cells=len(cells.gaps), row=cells.gaps[0]))
    return sheet


def _column(name: str, shape: CellFormat, layout: Layout[Item]) -> Column:
    guesses = f"{name.replace('_', '')}s", *filter(None, [layout.headings.get(name)])
    their_id = [*layout.dialect.shapes][:1] if layout.dialect else []
    keys = *layout.keys, *their_id
    return Column(name, shape.column_kind, name == layout.keys[0], guesses, name in layout.sole, keys)


def _refuse_misspellings(table: Table, fields: list[str]) -> None:
    """Refuse a heading that is nearly a field's name. Ignoring it would silently give every row the default."""
    absent = [name for name in fields if name not in table.places]
    for heading in table.unread:
        spelling = "_".join(heading_words(heading[:100]))
        if alike := difflib.get_close_matches(spelling, absent, cutoff=0.8) or [*filter(spelling.startswith, absent)]:
            raise BadFile("import-column-misspelt", file=table.where, heading=printable(heading[:100]), name=alike[0])


def _guess_notes(table: Table, fields: Mapping[str, CellFormat]) -> Iterator[Message]:
    """Yield what the user should check: guessed columns, and ids that a workbook stores as numbers."""
    for name in table.places:
        if name in fields and not "".join(heading_words(table.heading(name))).startswith(name.replace("_", "")):
            yield Message("import-note-column", name=name, heading=table.heading(name))
    for name in (name for name, shape in fields.items() if shape.kind in ("id", "secret") and name in table.places):
        place = table.places[name][0]
        if any(isinstance(cell, StoredNumber) for row in table.rows for cell in row.cells[place : place + 1]):
            yield Message("import-note-numbers", heading=table.heading(name))
