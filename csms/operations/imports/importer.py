"""Importing a list: what is new is added, what differs is changed, and nothing is removed."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Mapping, Sequence
from datetime import datetime
from typing import Generic

from pydantic import Field, ValidationError

from csms.common.errors import BadFile, Conflict, Failure
from csms.operations.context import Context
from csms.operations.declare import Output
from csms.operations.fields import as_invalid
from csms.operations.imports.cells import Fields, Shape, plain_punctuation
from csms.operations.imports.rows import SHOWN_ROWS, ImportRow, ImportRows, Item, Refusals, SheetInput

MAX_CHANGED = 10_000  # each takes its own queries

_MAX_FAULTS, _MAX_LISTED = 100, 1000
_HIDDEN = "(hidden)"

Record = Mapping[str, object]


class Change(Output):
    row: int
    name: str
    field: str
    was: str
    now: str


class Imported(Output):
    added: int = Field(description="Or, in a dry run, how many would be.")
    changed: int
    unchanged: int
    dry_run: bool
    ignored_columns: list[str]
    notes: list[str] = Field(description="What you should know of how the file was read.")
    first_rows: list[dict[str, str]] = Field(description="In a dry run: the first rows, as they were understood.")
    additions: list[str] = Field(description="The first 1,000.")
    changes: list[Change] = Field(description="The first 1,000.")


class Importer(ABC, Generic[Item]):
    """One import of one kind of thing. A subclass finds, adds and changes them with the code of their commands."""

    key = "name"
    # Fields whose values are found whatever their letter case.
    names: Sequence[str] = ()

    def __init__(self, ctx: Context, *, anyway: bool = False) -> None:
        self.ctx, self.anyway = ctx, anyway

    @abstractmethod
    async def on_record(self, items: Sequence[Item]) -> Sequence[Record | None]:
        """For each item its present fields, as the file names them; or None if it is new."""

    @abstractmethod
    async def add(self, items: Sequence[Item]) -> Refusals: ...

    @abstractmethod
    async def change(self, entry: ImportRow[Item], record: Record, fields: Fields) -> None:
        """`fields` are those that differ. Raises Failure."""

    async def labels(self, items: Sequence[Item]) -> list[str]:
        """What the result calls each, once all are on record."""
        return [getattr(item, self.key) for item in items]

    def require_anyway(self, field: str, consequence: str) -> None:
        """For a change that an old copy of a list must not make by accident."""
        if not self.anyway:
            raise Conflict(f"{consequence}. Empty the cell, leave the column out, or give --anyway", field=field)

    async def attempt(self, work: Awaitable[object]) -> Failure | None:
        """Work that is refused is undone, so that the rows after it are still judged rightly."""
        await self.ctx.db.execute("savepoint import_row")
        try:
            await work
        except (Failure, ValidationError) as error:
            await self.ctx.db.execute("rollback to import_row; release import_row")
            return error if isinstance(error, Failure) else as_invalid(error)
        await self.ctx.db.execute("release import_row")
        return None

    async def run(self, given: SheetInput, sheet: ImportRows[Item]) -> Imported:
        """Whole or not at all: a refusal names every bad row."""
        records = await self.on_record([entry.item for entry in sheet.entries])
        known = [(entry, record) for entry, record in zip(sheet.entries, records, strict=True) if record]
        new = [entry for entry, record in zip(sheet.entries, records, strict=True) if not record]
        differing = self._differing(sheet, known)
        if len(differing) > MAX_CHANGED:
            raise BadFile(f"{sheet.name} changes more than {MAX_CHANGED:,} rows; split it")
        for entry, record, fields in differing:
            if failure := await self.attempt(self.change(entry, record, dict(fields))):
                sheet.faults[entry.row] = failure
        refusals = await self.add([entry.item for entry in new]) if new else {}
        _raise_faults(sheet.name, sheet.faults | {new[index].row: failure for index, failure in refusals.items()})

        self.ctx.dry_run, self.ctx.audit_details = given.dry_run, {"added": len(new), "changed": len(differing)}
        shown, differing_listed = sheet.entries[: SHOWN_ROWS * given.dry_run], differing[:_MAX_LISTED]
        listed = [*shown, *new[:_MAX_LISTED], *(entry for entry, *_ in differing_listed)]
        names = dict(zip((e.row for e in listed), await self.labels([e.item for e in listed]), strict=True))
        changes = [
            Change(
                row=entry.row,
                name=names[entry.row],
                field=name,
                was=_text(sheet.shapes[name], record[name], entry.fields[name]),
                now=_text(sheet.shapes[name], _value(sheet, entry, name)),
            )
            for entry, record, fields in differing_listed
            for name in fields
        ]
        return Imported(
            added=len(new),
            changed=len(differing),
            unchanged=len(known) - len(differing),
            dry_run=given.dry_run,
            ignored_columns=sheet.ignored_columns,
            notes=sheet.notes,
            first_rows=[self._understood(sheet, entry, shown) | {self.key: names[entry.row]} for entry in shown],
            additions=[names[entry.row] for entry in new[:_MAX_LISTED]],
            changes=changes[:_MAX_LISTED],
        )

    def _differing(
        self, sheet: ImportRows[Item], known: list[tuple[ImportRow[Item], Record]]
    ) -> list[tuple[ImportRow[Item], Record, Fields]]:
        found, first_rows = [], dict[object, int]()
        for entry, record in known:
            if (first := first_rows.setdefault(record[self.key], entry.row)) != entry.row:
                sheet.faults[entry.row] = Failure(f"is the same as in row {first}", field=self.key)
            elif fields := {
                name: cell
                for name, cell in entry.fields.items()
                if name != self.key
                and name in record
                and not self._same(name, _value(sheet, entry, name), record[name])
            }:
                found.append((entry, record, fields))
        return found

    def _same(self, name: str, new: object, old: object) -> bool:
        if name in self.names:
            new, old = ({str(each).lower() for each in (v if isinstance(v, list) else [v]) if each} for v in (new, old))
        if isinstance(new, str) and isinstance(old, str):
            return plain_punctuation(new) == plain_punctuation(old)
        return new == old

    def _understood(
        self, sheet: ImportRows[Item], entry: ImportRow[Item], shown: list[ImportRow[Item]]
    ) -> dict[str, str]:
        filled = [name for name in sheet.shapes if any(name in each.fields for each in shown)]
        texts = {name: _text(sheet.shapes[name], _value(sheet, entry, name)) for name in entry.fields}
        return {"row": str(entry.row), self.key: ""} | {name: texts.get(name, "") for name in filled}


def _value(sheet: ImportRows[Item], entry: ImportRow[Item], name: str) -> object:
    if sheet.shapes[name].column_kind == "time":
        return datetime.fromisoformat(str(entry.fields[name]))
    return getattr(entry.item, name)


def _text(shape: Shape, value: object, beside: object = None) -> str:
    """A time is shown with the offset of the one `beside` it, so that the two can be compared."""
    if shape.kind == "secret":
        return _HIDDEN
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return " | ".join(_text(shape, each) for each in value)
    if isinstance(value, datetime):
        at = value.astimezone(datetime.fromisoformat(str(beside)).tzinfo) if beside else value
        return at.isoformat(" ", "minutes")
    return "" if value is None else str(value).removesuffix(".0" if isinstance(value, float) else "")


def _raise_faults(name: str, faults: dict[int, Failure]) -> None:
    lines = [
        f"{name}, row {row}{f', column {fault.field}' if fault.field else ''}: {fault}"
        for row, fault in sorted(faults.items())[:_MAX_FAULTS]
    ]
    if len(faults) > _MAX_FAULTS:
        lines.append(f"{name} has {len(faults) - _MAX_FAULTS} more bad rows")
    if lines:
        raise BadFile("\n".join(lines) + "; nothing was imported")
