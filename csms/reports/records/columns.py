"""Which column of a file holds what."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

from csms.errors import BadFile, Invalid
from csms.operations.csv_text import column_name
from csms.reports.records.times import is_clock, is_date


class Column(NamedTuple):
    name: str
    kind: Literal["text", "time", "energy"]
    required: bool = True
    # Patterns for other headings, the likeliest first. They match without spaces, units or letter case.
    guesses: tuple[str, ...] = ()


class Hints(NamedTuple):
    """What the user says of a file, where the file does not."""

    column: Sequence[str] = ()  # as arrival=Plugged in
    timezone: str | None = None
    date_order: str | None = None  # day-first or month-first
    energy_unit: str | None = None  # kWh or Wh

    def headings(self, columns: Sequence[Column]) -> dict[str, str]:
        names, given = [column.name for column in columns], {}
        for pair in self.column:
            name, _, heading = pair.partition("=")
            if column_name(name) not in names or not heading.strip():
                raise Invalid(f"--column {pair}: write NAME=HEADING, where NAME is one of {', '.join(names)}")
            given[column_name(name)] = heading.strip()
        return given


def _time_guesses(plugging: str, charging: str) -> tuple[str, ...]:
    around = "(utc|local|session|transaction|charge|charging|date|time|timestamp|at|on|tid|zeit|tijd|dato|datum)*"
    return f"{around}({plugging}){around}", f"{around}({charging}){around}"


_ID = "(id|no|nr|number)"
SESSION_ID = Column(
    "session_id", "text", False, (f"(charge|charging)?(session|transaction|event){_ID}?|transactionpk", "id")
)
USER_ID = Column(
    "user_id",
    "text",
    False,
    (
        f"(user|driver|customer|resident|member|bruker|nutzer)({_ID}|name)?",
        f"(start)?(token|card|rfid|(ocpp)?idtag|tag|vehicle|car)({_ID}|tag)?",
    ),
)
ARRIVAL = Column(
    "arrival",
    "time",
    guesses=_time_guesses(
        "arrival|arrived|(start)?plug(ged)?in|connect(ed|ion)?|ankomst|ankunft", "start(ed)?|beginn?|from|fra|von"
    ),
)
DEPARTURE = Column(
    "departure",
    "time",
    guesses=_time_guesses(
        "departure|departed|(end)?plug(ged)?out|unplug(ged)?|disconnect(ed|ion)?|avreise|abfahrt",
        "end(ed|e)?|stop(p|ped)?|finish(ed)?|to|until|slutt|til|bis|einde?",
    ),
)
_GIVEN = "(total|session|delivered|charged|consumed|used|el)*"
ENERGY_KWH = Column("energy_kwh", "energy", guesses=(f"{_GIVEN}(energy|energie?|consumption|forbruk|k?wh)+{_GIVEN}",))


def words(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", column_name(re.sub("(?i)k?wh", lambda unit: f" {unit[0].lower()} ", heading)))


def likeness(column: Column, heading: str) -> int | None:
    """0 for the column's own name, more for each less likely guess, and None for any other heading."""
    heading = unicodedata.normalize("NFKC", heading[:100])
    spellings = ["".join(words(text)) for text in (heading, re.sub(r"\(.*\)|\[.*\]", "", heading))]
    patterns = (column.name.replace("_", ""), *column.guesses)
    return next((n for n, pattern in enumerate(patterns) if any(re.fullmatch(pattern, s) for s in spellings)), None)


def locate(
    where: str, header: list[str], rows: list[list[str]], columns: Sequence[Column], given: dict[str, str]
) -> dict[str, tuple[int, ...]]:
    """Each column's place in a row, or two places for a date and a time of day. `rows` are some to judge by."""
    places = {name: _named(where, header, heading) for name, heading in given.items()}
    taken = {place for found in places.values() for place in found}
    for column in columns:
        if column.name not in places and (found := _guessed(where, header, rows, column, taken)):
            places[column.name] = found
        if column.required and column.name not in places:
            raise BadFile(
                f"{where}: no column is plainly {column.name}; say which with --column {column.name}=HEADING. "
                f"The headings are: {_listed(header)}"
            )
    return places


def _named(where: str, header: list[str], heading: str) -> tuple[int, ...]:
    spelt = [words(cell) for cell in header]
    for parts in ([heading], heading.split("+")):
        if all(words(part) in spelt for part in parts):
            return tuple(spelt.index(words(part)) for part in parts)
    if heading.isdecimal() and 1 <= int(heading[:9]) <= len(header):
        return (int(heading) - 1,)
    raise BadFile(f"{where}: there is no column {heading}. The headings are: {_listed(header)}")


def _guessed(where: str, header: list[str], rows: list[list[str]], column: Column, taken: set[int]) -> tuple[int, ...]:
    ranks = {
        n: rank for n, cell in enumerate(header) if n not in taken and (rank := likeness(column, cell)) is not None
    }
    clocks = []
    if column.kind == "time":
        # A heading such as "connection time" may be a length of time, or only the time of day.
        cells = {n: [row[n] for row in rows if n < len(row)] for n in ranks}
        clocks = [n for n in ranks if any(map(is_clock, cells[n]))]
        ranks = {n: rank for n, rank in ranks.items() if any(map(is_date, cells[n]))} or ranks
        if any(":" in cell for n in ranks for cell in cells[n]):
            clocks = []
    best = [n for n, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1:
        raise BadFile(
            f"{where}: {column.name} could be {' or '.join(header[n] for n in best)}; "
            f"say which with --column {column.name}=HEADING, or its number from 1"
        )
    return (*best, *clocks) if len(clocks) == 1 and clocks != best else (*best,)


def _listed(header: list[str]) -> str:
    return ", ".join(" ".join(cell.split())[:40] for cell in header[:30] if cell)
