"""Importing a list: what is new is added, what differs is changed, and nothing is removed."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Mapping, Sequence
from datetime import datetime
from typing import Generic

from pydantic import Field, ValidationError

from csms.common.errors import BadFile, Conflict, Failure
from csms.common.messages import Message
from csms.common.validation_messages import as_invalid
from csms.operations.context import Context
from csms.operations.declare import Output
from csms.operations.fields import Worded
from csms.operations.imports.cells import CellFormat, Fields, plain_punctuation
from csms.operations.imports.rows import PREVIEW_ROWS, ImportRow, ImportRows, Item, Refusals, SheetInput

MAX_CHANGED = 10_000  # each takes its own queries

_MAX_ERRORS, _MAX_LISTED = 100, 1000
_HIDDEN = "(hidden)"

Record = Mapping[str, object]
_Stored = tuple[ImportRow[Item], Record]
_Changed = tuple[ImportRow[Item], Record, Fields]  # with the fields that differ


class ImportChange(Output):
    """A field that an import changed."""

    row: int
    name: str
    field: str
    was: str
    now: str


class ImportResult(Output):
    """What an import did, or in a dry run would do."""

    added: int = Field(description="How many rows were added. In a dry run, it is how many would be.")
    changed: int
    unchanged: int
    dry_run: bool
    ignored_columns: list[str]
    notes: list[Worded] = Field(description="What you should know about how the file was read.")
    first_rows: list[dict[str, str]] = Field(description="In a dry run, the first rows as they were understood.")
    additions: list[str] = Field(description="The names of the first 1,000 that were added.")
    changes: list[ImportChange] = Field(description="The first 1,000 changes.")


class Importer(ABC, Generic[Item]):
    """One import of one kind of thing. A subclass finds, adds and changes them with the code of their commands."""

    key = "name"
    names: Sequence[str] = ()  # the fields that are compared without regard to case

    def __init__(self, ctx: Context, *, anyway: bool = False) -> None:
        self.ctx, self.anyway = ctx, anyway

    @abstractmethod
    async def find_stored(self, items: Sequence[Item]) -> Sequence[Record | None]:
        """Return each item's stored fields, under the names that the file uses, or None if it is new."""

    @abstractmethod
    async def add(self, items: Sequence[Item]) -> Refusals:
        """Add the new items, and return those that were refused."""

    @abstractmethod
    async def change(self, entry: ImportRow[Item], record: Record, fields: Fields) -> None:
        """Change a stored item. `fields` are those that differ. Raises Failure."""

    async def link(self, items: Sequence[Item]) -> Refusals:
        """Store what the new and changed items say of each other, once all are there. Return those refused."""
        return {}

    async def labels(self, items: Sequence[Item]) -> list[str]:
        """Return what the result calls each item, once all are stored."""
        return [getattr(item, self.key) for item in items]

    def require_anyway(self, field: str, consequence: Message) -> None:
        """Refuse a change unless --anyway is given, so that an old copy of a list cannot make it by accident."""
        if not self.anyway:
            raise Conflict("import-needs-anyway", consequence=consequence, field=field)

    async def attempt(self, work: Awaitable[object]) -> Failure | None:
        """Do some work, and return its failure if any. Failed work is undone, so later rows are judged rightly."""
        await self.ctx.db.execute("savepoint import_row")
        try:
            await work
        except (Failure, ValidationError) as error:
            await self.ctx.db.execute("rollback to import_row; release import_row")
            return error if isinstance(error, Failure) else as_invalid(error)
        await self.ctx.db.execute("release import_row")
        return None

    async def run(self, given: SheetInput, rows: ImportRows[Item]) -> ImportResult:
        """Import all the rows, or none. A refusal names every bad row."""
        records = await self.find_stored([entry.item for entry in rows.entries])
        known = [(entry, record) for entry, record in zip(rows.entries, records, strict=True) if record]
        new = [entry for entry, record in zip(rows.entries, records, strict=True) if not record]
        changed = self._find_changed(rows, known)
        if len(changed) > MAX_CHANGED:
            raise BadFile("import-changes-too-many", file=rows.name, max=MAX_CHANGED)
        for entry, record, fields in changed:
            if failure := await self.attempt(self.change(entry, record, dict(fields))):
                rows.errors[entry.row] = failure
        refusals = await self.add([entry.item for entry in new]) if new else {}
        touched = [*new, *(entry for entry, *_ in changed)]
        refusals = await self.link([entry.item for entry in touched]) | refusals
        _raise_errors(rows.name, {touched[index].row: failure for index, failure in refusals.items()} | rows.errors)

        self.ctx.dry_run, self.ctx.audit_details = given.dry_run, {"added": len(new), "changed": len(changed)}
        shown, changed_listed = rows.entries[: PREVIEW_ROWS * given.dry_run], changed[:_MAX_LISTED]
        listed = [*shown, *new[:_MAX_LISTED], *(entry for entry, *_ in changed_listed)]
        names = dict(zip((e.row for e in listed), await self.labels([e.item for e in listed]), strict=True))
        changes = []
        for entry, record, fields in changed_listed:
            for name in fields:
                was = _text(rows.shapes[name], record[name], like=entry.fields[name])
                now = _text(rows.shapes[name], _value(rows, entry, name))
                changes.append(ImportChange(row=entry.row, name=names[entry.row], field=name, was=was, now=now))
        return ImportResult(
            added=len(new),
            changed=len(changed),
            unchanged=len(known) - len(changed),
            dry_run=given.dry_run,
            ignored_columns=rows.ignored_columns,
            notes=rows.notes,
            first_rows=[self._preview(rows, entry, shown) | {self.key: names[entry.row]} for entry in shown],
            additions=[names[entry.row] for entry in new[:_MAX_LISTED]],
            changes=changes[:_MAX_LISTED],
        )

    def _find_changed(self, rows: ImportRows[Item], known: list[_Stored[Item]]) -> list[_Changed[Item]]:
        """Return each stored row that differs, with its record and the fields that differ."""
        found, first_rows = [], dict[object, int]()
        for entry, record in known:
            if (first := first_rows.setdefault(record[self.key], entry.row)) != entry.row:
                rows.errors[entry.row] = Failure("import-duplicate-row", row=first, field=self.key)
            elif fields := {key: cell for key, cell in entry.fields.items() if self._differs(rows, entry, record, key)}:
                found.append((entry, record, fields))
        return found

    def _differs(self, rows: ImportRows[Item], entry: ImportRow[Item], record: Record, name: str) -> bool:
        if name == self.key or name not in record:
            return False
        new, old = _value(rows, entry, name), record[name]
        if name in self.names:
            new, old = ({str(each).lower() for each in (v if isinstance(v, list) else [v]) if each} for v in (new, old))
        if isinstance(new, str) and isinstance(old, str):
            return plain_punctuation(new) != plain_punctuation(old)
        return new != old

    def _preview(self, rows: ImportRows[Item], entry: ImportRow[Item], shown: list[ImportRow[Item]]) -> dict[str, str]:
        filled = [name for name in rows.shapes if any(name in each.fields for each in shown)]
        texts = {name: _text(rows.shapes[name], _value(rows, entry, name)) for name in entry.fields}
        return {"row": str(entry.row), self.key: ""} | {name: texts.get(name, "") for name in filled}


def _value(rows: ImportRows[Item], entry: ImportRow[Item], name: str) -> object:
    if rows.shapes[name].kind in ("time", "end"):
        return datetime.fromisoformat(str(entry.fields[name]))
    return getattr(entry.item, name)


def _text(shape: CellFormat, value: object, like: object = None) -> str:
    """Return a value as it is shown. A time gets the offset of the one it is `like`, so the two can be compared."""
    if shape.kind == "secret":
        return _HIDDEN
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return " | ".join(_text(shape, each) for each in value)
    if isinstance(value, datetime):
        at = value.astimezone(datetime.fromisoformat(str(like)).tzinfo) if like else value
        return at.isoformat(" ", "minutes")
    return "" if value is None else str(value).removesuffix(".0" if isinstance(value, float) else "")


def _raise_errors(name: str, errors: dict[int, Failure]) -> None:
    lines = []
    for row, error in sorted(errors.items())[:_MAX_ERRORS]:
        code = "table-bad-cell" if error.field else "import-bad-row"
        lines.append(Message(code, file=name, row=row, heading=error.field, reason=error))
    if len(errors) > _MAX_ERRORS:
        lines.append(Message("import-more-bad-rows", file=name, count=len(errors) - _MAX_ERRORS))
    if lines:
        raise BadFile("import-refused", lines=lines)
