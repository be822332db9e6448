"""How the fields of a result are shown. A field's name and its type decide."""

import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime, time, timedelta, tzinfo
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel

from csms.authorization.levels import is_emergency
from csms.common.messages import VERBATIM, Message
from csms.events.alert_history import AlertText
from csms.events.alert_subjects import read_subject
from csms.languages.codes import language_names
from csms.languages.language import Language
from csms.power.model.circuits import circuit_label
from csms.web.pages.framework import links, wording
from csms.web.pages.framework.links import RecordLink, Row
from csms.web.pages.framework.navigation import RECORDS

_BADGES = ("state", "status", "review", "role", "problem", "condition", "mode", "result")
_CODE = ("url", "frame", "path", "password", "key", "link", "secret", "push_url", "invitation", "certificate", "sha256")
_IDS = ("id", "number", "connector", "row", "file", "grant", "job", "after", "more_after", "slot", "tariff_id")
_NOT_MONEY = ("kwh", "quantity")
_TIMES = ("since", "until", "valid_from", "valid_until", "expected_at", "at", "first", "last")
_TO_THE_SECOND = ("at", "since", "until", "arrived_at", "timestamp")
# A code for programs is left out of a row that also has this field, which says the same in words.
_SAID_BY = {"kind": "advice", "code": "check", "reason": "text"}
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_MAX_UNWRAPPED = 24  # characters
_TONES = {
    **dict.fromkeys(("active", "accepted", "paid", "available", "done", "approved", "online", "charging"), "good"),
    **dict.fromkeys(("on", "ok", "passed", "kept"), "good"),
    "exceeded": "bad",
    **dict.fromkeys(("commissioning", "open", "reserved", "scheduled", "running", "suspended", "observe"), "warn"),
    **dict.fromkeys(("blocked", "disputed", "faulted", "failed", "offline", "flagged", "given-up", "problem"), "bad"),
    "warning": "warn",
    "occupied": "info",
}


class Cell(NamedTuple):
    """One value as it is shown. `tone` is the colour of a badge."""

    text: str
    kind: Literal["text", "prose", "empty", "number", "money", "time", "code", "badge"] = "text"
    tone: str = ""
    link: RecordLink | None = None
    parts: tuple[tuple[str, "Cell"], ...] = ()  # of a list or a dict, each after its label if it has one
    in_lines: bool = False  # each part has a line of its own


_EMPTY = Cell("", "empty")


class ResultTable(NamedTuple):
    """A table's columns, their labels and its cells. The `numeric` columns are aligned right."""

    columns: list[str]
    labels: list[str]
    cells: list[list[Cell]]
    numeric: set[str]


def as_data(value: object) -> Any:
    """Return a result as plain dicts and lists. Unlike a dump, it keeps amounts and messages as they are."""
    if isinstance(value, AlertText):
        return {"since": value.since, "until": value.until, "text": value.message or value.text}
    if isinstance(value, BaseModel):
        return {name: as_data(inner) for name, inner in value if name != "owner" or inner is not None}
    return [*map(as_data, value)] if isinstance(value, list) else value


def is_table(value: object) -> bool:
    """Return whether a value is a list of rows."""
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def tables_in(row: Row) -> dict[str, list[Row]]:
    """Return the lists of rows in a record. Their amounts are in its currency."""
    shared = {"currency": row["currency"]} if row.get("currency") else {}
    return {name: [shared | each for each in rows] for name, rows in row.items() if is_table(rows)}


def table_of(
    language: Language, rows: Sequence[Row], columns: Sequence[str], zone: tzinfo, now: datetime, of: str | None = None
) -> ResultTable:
    """Return the rows `of` a command as a table, without the columns that are empty throughout."""
    names = columns or [*dict.fromkeys(name for row in rows for name in row)]
    if rows and rows[0].get("owner") and "owner" not in names:  # it is there only where there are several
        names = [*names, "owner"]
    found = {name: [cell(language, name, row, zone, now) for row in rows] for name in names}
    kinds = {name: {each.kind for each in cells} - {"empty"} for name, cells in found.items()}
    has_money = any("money" in each for each in kinds.values())  # which shows the currency itself
    kept = [name for name in names if kinds[name] and not (name == "currency" and has_money)]
    labels = [wording.label(language, _labelled_as(name, rows[0]), of=of) for name in kept]
    numeric = {name for name in kept if kinds[name] & {"number", "money"}}
    return ResultTable(kept, labels, [[found[name][n] for name in kept] for n in range(len(rows))], numeric)


def _labelled_as(name: str, row: Row) -> str:
    return "number" if name == "id" and isinstance(row.get(name), int) else name


def cell(language: Language, name: str, row: Row, zone: tzinfo, now: datetime) -> Cell:
    """Return how one field of a row is shown."""
    return _CellWriter(language, zone, now).field(name, row)


class _CellWriter(NamedTuple):
    language: Language
    zone: tzinfo
    now: datetime

    def field(self, name: str, row: Row) -> Cell:
        """Return a field's cell. In a few kinds of row, one field says what another means."""
        value, language = row.get(name), self.language
        if _SAID_BY.get(name) in row:
            return _EMPTY
        if name == "reason" and row.get("state") == "disputed":  # the protocol's English; the invoice's page explains
            return _EMPTY
        if name == "subject" and "condition" in row:
            return self._alert_subject(row)
        if name == "operation":
            return _text(wording.way_to(language, str(value)))
        if name == "details" and "operation" in row:
            return self._facts(_with_key_as_noun(row["operation"], row[name]), row["operation"])
        if name == "name" and {"value", "source"} <= row.keys():  # how a charger takes limits
            return _text(wording.label(language, str(value)))
        return self._value(row["name"] if name == "value" and "source" in row else name, value, row)

    def _value(self, name: str, value: object, row: Row) -> Cell:
        language = self.language
        if value is None or value in ("", [], {}) or (name.startswith("bill") and _UUID.fullmatch(str(value))):
            return _EMPTY
        if isinstance(value, Message):
            return self._value(name, str(value), row) if value.code == VERBATIM else self._message(value)
        if isinstance(value, dict):
            return self._facts(value)
        if isinstance(value, list | tuple):
            return _joined([("", self._value(name, each, row)) for each in value])
        if link := links.of_field(name, value, row):
            return _text(wording.value(language, "", value), link)
        shown = self._badge(name, value) or self._time(name, value) or self._number(name, value, row)
        return shown or self._word(name, value)

    def _message(self, message: Message) -> Cell:
        link = links.to_record("charger", message.values["charger"]) if message.code == "evse-name" else None
        return _text(wording.phrase(self.language, message), link)

    def _facts(self, facts: Row, of: str | None = None) -> Cell:
        return _joined([(wording.label(self.language, name, of=of), self.field(name, facts)) for name in facts])

    def _badge(self, name: str, value: object) -> Cell | None:
        if name in ("priority", "level", "claimed") and value != "none":
            tone = "urgent" if re.fullmatch(r"[\d.]+", str(value)) and is_emergency(str(value)) else "info"
            return Cell(self.language.gettext("level {level}", level=value), "badge", tone)
        if name == "online" and isinstance(value, bool):
            tone = "good" if value else "bad"
        elif name in ("flags", "condition", "error"):
            tone = "bad" if name == "error" else "warn"
        elif name in _BADGES:
            tone = _TONES.get(str(value).lower(), "")
        else:
            return None
        return Cell(wording.value(self.language, name, value), "badge", tone)

    def _time(self, name: str, value: object) -> Cell | None:
        language = self.language
        if isinstance(value, str) and name in _TIMES:  # in stored JSON
            value = _read_time(value)
        match value:
            case datetime() if value.tzinfo:
                is_round = name == "until" and not (value.second or value.microsecond)  # such as the end of a price
                seconds = name in _TO_THE_SECOND and not is_round
                return Cell(language.when(value, self.zone, self.now, seconds=seconds), "time")
            case datetime():
                return Cell(language.moment(value), "time")
            case date():
                return Cell(language.day(value), "time")
            case time():
                return Cell(language.time(value), "time")
            case str() if name.endswith("month") and re.fullmatch(r"[1-9]\d{3}-(0[1-9]|1[0-2])", value):
                return Cell(language.month(value), "time", link=RecordLink(f"/months/{value}", "month show"))
            case str() if name == "month" and re.fullmatch(r"([\d-]{10})?\.\.([\d-]{10})?", value):
                days = [day and language.day(date.fromisoformat(day)) for day in value.split("..")]
                return Cell(" \u2013 ".join(days).strip(), "time")
        return None

    def _number(self, name: str, value: object, row: Row) -> Cell | None:
        language = self.language
        if not isinstance(value, int | float | Decimal) or isinstance(value, bool) or name in _IDS:
            return None
        if name == "energy_wh":
            return Cell(f"{language.kwh(value, 3)} kWh", "number")
        if name.endswith(("_percent", "resale_vat")) or (name == "vat" and "net" not in row):
            return Cell(language.percent(value, 4), "number")
        if isinstance(value, Decimal) and row.get("currency") and name not in _NOT_MONEY:
            return Cell(self._money(name, value, row["currency"]), "money")
        if (unit := wording.unit_of(name)) == "s" and value >= 600:
            return Cell(language.duration(timedelta(seconds=float(value))), "number")
        if name == "bytes":
            value, unit = (value / 10**6, "MB") if value >= 10**6 else (value / 1000, "kB")
            return Cell(f"{language.number(value)} {unit}", "number")
        if isinstance(value, float) and 0 < value < 1e-4:  # a chance
            value = Decimal(str(value))
        number = language.exact(value) if isinstance(value, Decimal) else language.number(value, 4)
        return Cell(f"{number} {unit or ''}".rstrip(), "number")

    def _money(self, name: str, amount: Decimal, currency: str) -> str:
        language, size = self.language, self.language.money(abs(amount), currency)
        if name in ("owes", "brought_forward") and amount < 0:
            return language.gettext("{amount} in credit", amount=size)
        if name == "owes" and amount:
            return language.gettext("owes {amount}", amount=size)
        if name == "owed" and amount < 0:
            return language.gettext("{amount} to refund", amount=size)
        return language.money(amount, currency)

    def _word(self, name: str, value: object) -> Cell:
        if name == "language":
            return _text(language_names().get(str(value), str(value)))
        word = wording.value(self.language, name, value)
        return Cell(word, "code") if name in _CODE and word == value else _text(word)

    def _alert_subject(self, row: Row) -> Cell:
        language = self.language
        kind, name, part = read_subject(row["condition"], row["subject"], row.get("site"))
        text, link = name, links.of_field(kind, name, {})
        if kind == "charger" and part:
            return self._message(Message("evse-name", charger=name, number=part))
        if kind == "site" and part:
            supply = circuit_label(None)
            text = f"{name}: {language.message(supply) if part == str(supply) else part}"
        elif kind == "invoice" and isinstance(said := row.get("text"), Message) and "invoice" in said.values:
            link = links.to_record(kind, said.values["invoice"])
        elif kind == "debit":
            text, link = language.gettext("Direct debit file {id}", id=name), links.to_record(kind, name)
        elif kind == "grant":
            text, link = language.gettext("Grant {number}", number=name), RecordLink("/grants", "priority list")
        elif kind == "provider":
            text, link = wording.action(language, "provider show"), RecordLink("/do/provider.show", "provider show")
        elif kind == "email":
            text = wording.value(language, "to", "email")
        return _text(text, link)


def _text(text: str, link: RecordLink | None = None) -> Cell:
    return Cell(text, "text" if len(text) <= _MAX_UNWRAPPED else "prose", link=link) if text else _EMPTY


def _joined(parts: list[tuple[str, Cell]]) -> Cell:
    """Return one cell of several. Short ones with no labels share a line."""
    parts = [(label, each) for label, each in parts if each.kind != "empty"]
    if len(parts) == 1 and not parts[0][0]:
        return parts[0][1]
    in_lines = any(label or each.kind in ("prose", "code") for label, each in parts)
    text = ", ".join(f"{label}: {each.text}" if label else each.text for label, each in parts)
    return _text(text)._replace(parts=tuple(parts), in_lines=in_lines)


def _with_key_as_noun(command: str, given: Mapping[str, object]) -> Row:
    """Rename the field of an audit entry that names its record, so that it links there."""
    record = RECORDS.get(command.partition(" ")[0])
    if record is None or record.noun in given or command.endswith(" remove"):
        return given
    return {record.noun if name == record.key else name: value for name, value in given.items()}


def _read_time(text: str) -> date | str:
    try:
        return (date if len(text) == len("2027-01-31") else datetime).fromisoformat(text)
    except ValueError:
        return text
