"""Finding which column of a table holds what."""

import functools
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Literal, NamedTuple

from csms.common.errors import BadFile, Invalid
from csms.common.messages import Message
from csms.tabular.times import is_clock, is_date, zone_in_heading
from csms.tabular.units import heading_words

Place = tuple[int, ...]  # a column's index in a row, or two for a date and a time of day


class Column(NamedTuple):
    """A column that a reader wants, and how to recognise its heading.

    `guesses` are patterns for other headings than its name, the likeliest first. They match without spaces, brackets
    or letter case. `score` is for headings that no pattern can describe: above 0 if one fits, and more if likelier.
    """

    name: str
    kind: Literal["text", "number", "time"] = "text"
    required: bool = False
    guesses: tuple[str, ...] = ()
    sole: bool = False  # any two headings that fit are ambiguous, and not only two that are equally likely
    unless: tuple[str, ...] = ()  # it is not required where one of these columns is present
    score: Callable[[str], int] | None = None

    def is_missing(self, present: Collection[str]) -> bool:
        """Return whether a table with only these columns lacks this one, and needs it."""
        return self.required and not any(name in present for name in (self.name, *self.unless))


class FileHints(NamedTuple):
    """What the user says about a file, where the file itself does not show it."""

    column: Sequence[str] = ()  # as arrival=Plugged in
    timezone: str | None = None
    date_order: str | None = None  # day-first or month-first
    energy_unit: str | None = None  # kWh or Wh
    encoding: str | None = None
    sheet: str | None = None

    def headings(self, columns: Sequence[Column]) -> dict[str, str]:
        """Return the heading that the user gives for each column's name. An empty one means "do not read it"."""
        by_name, given = {column.name: column for column in columns}, {}
        for pair in self.column:
            spelt, equals, heading = pair.partition("=")
            column = by_name.get("_".join(heading_words(spelt)))
            if not column or not equals or (column.required and not heading.strip()):
                raise Invalid("column-hint-malformed", hint=pair, names=[*by_name])
            if column.name in given:
                raise Invalid("column-hint-repeated", name=column.name)
            given[column.name] = heading.strip()
        return given


def heading_rank(column: Column, heading: str) -> int | None:
    """Return how well a heading fits: 0 for the column's own name, more for a less likely guess, or else None."""
    spellings = _spellings(heading[:100])
    patterns = (column.name.replace("_", ""), *column.guesses)
    for rank, pattern in enumerate(patterns):
        if any(re.fullmatch(pattern, spelling) for spelling in spellings):
            return rank
    return 100 - score if column.score and (score := column.score(heading[:200])) else None


def matching_places(header: list[str], heading: str) -> list[Place]:
    """Return the places that the user may mean by a heading: that one, two joined by a plus, or those that begin so."""
    spelt, wanted = [heading_words(cell[:200]) for cell in header], heading_words(heading)
    exact = [n for n, cell in enumerate(header) if cell == heading]
    if alike := exact or [n for n, cell in enumerate(spelt) if wanted and cell == wanted]:
        return [(n,) for n in alike]
    if all((parts := heading_words(part)) and parts in spelt for part in heading.split("+")):
        return [tuple(spelt.index(heading_words(part)) for part in heading.split("+"))]
    return [(n,) for n, cell in enumerate(spelt) if wanted and cell[: len(wanted)] == wanted]


def find_columns(
    where: Message, header: list[str], rows: list[list[str]], columns: Sequence[Column], given: dict[str, str]
) -> dict[str, Place]:
    """Return the place of each column that is present. `rows` are a sample, and `given` are the user's headings."""
    places = {name: _given_place(where, header, name, heading) for name, heading in given.items() if heading}
    taken = {place for found in places.values() for place in found}
    for column in columns:
        if column.name not in given and (found := _guess_place(where, header, rows, column, taken)):
            places[column.name] = found
            taken.update(found)
    for column in columns:
        if column.is_missing(places):
            raise BadFile("column-not-found", where=where, name=column.name, headings=_listed(header))
    return places


@functools.lru_cache(maxsize=1000)
def _spellings(heading: str) -> list[str]:
    heading = unicodedata.normalize("NFKC", heading)
    return ["".join(heading_words(text)) for text in (heading, re.sub(r"\(.*\)|\[.*\]", "", heading))]


def _given_place(where: Message, header: list[str], name: str, heading: str) -> Place:
    if heading.isdecimal() and heading not in header and 1 <= int(heading[:9]) <= len(header):
        return (int(heading[:9]) - 1,)
    if not (found := matching_places(header, heading)):
        raise BadFile("column-no-such-heading", where=where, heading=heading, headings=_listed(header))
    if len(found) > 1:
        raise BadFile("column-ambiguous", where=where, name=name, headings=_listed(header[n] for n, *_ in found))
    return found[0]


def _guess_place(where: Message, header: list[str], rows: list[list[str]], column: Column, taken: set[int]) -> Place:
    """Return the place of the likeliest heading that is not taken, or nothing. Raise `BadFile` on a tie."""
    free = ((n, cell) for n, cell in enumerate(header) if n not in taken)
    ranks = {n: rank for n, cell in free if (rank := heading_rank(column, cell)) is not None}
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
        raise BadFile("column-ambiguous", where=where, name=column.name, headings=_listed(header[n] for n in best))
    return (*best, *clocks) if len(clocks) == 1 and clocks != best else (*best,)


def _listed(headings: Iterable[str]) -> list[str]:
    return [" ".join(cell.split())[:60] for cell in [*headings][:40] if cell]
