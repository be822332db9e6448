"""Which column of a table holds what."""

import functools
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from typing import Literal, NamedTuple

from csms.common.errors import BadFile, Invalid
from csms.tabular.times import is_clock, is_date, zone_in_heading
from csms.tabular.units import words

Places = dict[str, tuple[int, ...]]  # by a column's name: its place in a row, or two for a date and a time of day


class Column(NamedTuple):
    """A column that a reader wants."""

    name: str
    kind: Literal["text", "number", "time"] = "text"
    required: bool = False
    # Patterns for other headings, the likeliest first. They match without spaces, brackets or letter case.
    guesses: tuple[str, ...] = ()
    sole: bool = False  # any two headings that fit are a doubt, and not only two that are equally likely
    unless: tuple[str, ...] = ()  # it is not required where one of these columns is present
    # For headings that no pattern can describe: above 0 if one fits, and more for a likelier one.
    score: Callable[[str], int] | None = None

    def is_missing(self, present: Collection[str]) -> bool:
        return self.required and not any(name in present for name in (self.name, *self.unless))


class Hints(NamedTuple):
    """What the user says of a file, where the file does not."""

    column: Sequence[str] = ()  # as arrival=Plugged in
    timezone: str | None = None
    date_order: str | None = None  # day-first or month-first
    energy_unit: str | None = None  # kWh or Wh
    encoding: str | None = None
    sheet: str | None = None

    def headings(self, columns: Sequence[Column]) -> dict[str, str]:
        """By the column's name. An empty heading says that the column is not to be read."""
        by_name, given = {column.name: column for column in columns}, {}
        for pair in self.column:
            spelt, equals, heading = pair.partition("=")
            column = by_name.get("_".join(words(spelt)))
            if not column or not equals or (column.required and not heading.strip()):
                raise Invalid(f"--column {pair}: write NAME=HEADING, where NAME is one of {', '.join(by_name)}")
            if column.name in given:
                raise Invalid(f"--column names {column.name} twice")
            given[column.name] = heading.strip()
        return given


def likeness(column: Column, heading: str) -> int | None:
    """0 for the column's own name, more for each less likely guess, and None for any other heading."""
    spellings = _spellings(heading[:100])
    patterns = (column.name.replace("_", ""), *column.guesses)
    for rank, pattern in enumerate(patterns):
        if any(re.fullmatch(pattern, spelling) for spelling in spellings):
            return rank
    return 100 - score if column.score and (score := column.score(heading[:200])) else None


def named(header: list[str], heading: str) -> list[tuple[int, ...]]:
    """What the user may mean by a heading: that one, two that a plus joins, or those that begin so."""
    spelt, wanted = [words(cell[:200]) for cell in header], words(heading)
    exact = [n for n, cell in enumerate(header) if cell == heading]
    if alike := exact or [n for n, cell in enumerate(spelt) if wanted and cell == wanted]:
        return [(n,) for n in alike]
    if all((parts := words(part)) and parts in spelt for part in heading.split("+")):
        return [tuple(spelt.index(words(part)) for part in heading.split("+"))]
    return [(n,) for n, cell in enumerate(spelt) if wanted and cell[: len(wanted)] == wanted]


def locate(
    where: str, header: list[str], rows: list[list[str]], columns: Sequence[Column], given: dict[str, str]
) -> Places:
    """Where the columns are, leaving out those that are absent. `rows` are some to judge by."""
    places = {name: _chosen(where, header, name, heading) for name, heading in given.items() if heading}
    taken = {place for found in places.values() for place in found}
    for column in columns:
        if column.name not in given and (found := _guessed(where, header, rows, column, taken)):
            places[column.name] = found
            taken.update(found)
    for column in columns:
        if column.is_missing(places):
            raise BadFile(
                f"{where}: no column is plainly {column.name}; say which with --column {column.name}=HEADING. "
                f"The headings are: {_listed(header)}"
            )
    return places


def _in_doubt(where: str, name: str, candidates: list[str]) -> BadFile:
    return BadFile(
        f"{where}: {name} could be {_listed(candidates, ' or ')}; "
        f"say which with --column {name}=HEADING, or its number from 1"
    )


@functools.lru_cache(maxsize=1000)
def _spellings(heading: str) -> list[str]:
    heading = unicodedata.normalize("NFKC", heading)
    return ["".join(words(text)) for text in (heading, re.sub(r"\(.*\)|\[.*\]", "", heading))]


def _chosen(where: str, header: list[str], name: str, heading: str) -> tuple[int, ...]:
    if heading.isdecimal() and heading not in header and 1 <= int(heading[:9]) <= len(header):
        return (int(heading[:9]) - 1,)
    if not (found := named(header, heading)):
        raise BadFile(f"{where}: there is no column {heading}. The headings are: {_listed(header)}")
    if len(found) > 1:
        raise _in_doubt(where, name, [header[place] for place, *_ in found])
    return found[0]


def _guessed(where: str, header: list[str], rows: list[list[str]], column: Column, taken: set[int]) -> tuple[int, ...]:
    ranks = {
        n: rank for n, cell in enumerate(header) if n not in taken and (rank := likeness(column, cell)) is not None
    }
    clocks, cells = [], {n: [row[n] for row in rows if n < len(row)] for n in ranks}
    if column.kind == "number":  # exports keep the headings of columns that they leave empty
        ranks = {n: rank for n, rank in ranks.items() if re.search(r"\d", "".join(cells[n]))} or ranks
    if column.kind == "time" and len(ranks) > 1:
        # A heading such as "connection time" may be a length of time, or only the time of day.
        clocks = [n for n in ranks if any(map(is_clock, cells[n]))]
        ranks = {n: rank for n, rank in ranks.items() if any(map(is_date, cells[n]))} or ranks
        if any(":" in cell for n in ranks for cell in cells[n]):
            clocks = []
    best = [n for n, rank in ranks.items() if column.sole or rank == min(ranks.values())]
    if column.kind == "time":  # of one time in two columns, take the one whose zone is known
        best = [n for n in best if zone_in_heading(header[n])] or best
    if len(best) > 1:
        raise _in_doubt(where, column.name, [header[n] for n in best])
    return (*best, *clocks) if len(clocks) == 1 and clocks != best else (*best,)


def _listed(headings: list[str], between: str = ", ") -> str:
    return between.join(" ".join(cell.split())[:60] for cell in headings[:40] if cell)
