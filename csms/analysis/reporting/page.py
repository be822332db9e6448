"""A self-contained HTML page: no script, and nothing to fetch."""

from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup


class ReportChart(NamedTuple):
    """A chart with its caption, as `charts.chart` makes it."""

    svg: Markup
    caption: str


class ReportTable(NamedTuple):
    """A table in which the first column names the row, and the others are numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    highlighted: int | None = None  # the row to look at


Blocks = Sequence[str | list[str] | ReportChart | ReportTable]  # a string is a paragraph, and a list is a list


class Section(NamedTuple):
    """A heading, and what stands under it."""

    heading: str
    blocks: Blocks


def page(
    title: str, answer: str, sections: Sequence[Section], *, subtitle: str = "", figures: Sequence[tuple[str, str]] = ()
) -> str:
    """Return the HTML. `answer` is the result in a sentence, and `figures` are numbers with labels to go under it."""
    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=StrictUndefined)
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(title=title, subtitle=subtitle, answer=answer, figures=figures, sections=sections)
