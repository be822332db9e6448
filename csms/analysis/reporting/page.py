"""A self-contained HTML page: no script, and nothing to fetch."""

from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

import jinja2
from markupsafe import Markup


class ReportChart(NamedTuple):
    """See `charts.chart`."""

    svg: Markup
    caption: str


class ReportTable(NamedTuple):
    """The first column names the row, and the others are numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    stressed: int | None = None  # the row to look at


class Section(NamedTuple):
    heading: str
    blocks: Sequence[str | list[str] | ReportChart | ReportTable]  # a string is a paragraph, and a list is a list


def page(
    title: str, answer: str, sections: Sequence[Section], *, subtitle: str = "", figures: Sequence[tuple[str, str]] = ()
) -> str:
    """`answer` is the result in a sentence. `figures` are a few numbers to go under it, each with its label."""
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(title=title, subtitle=subtitle, answer=answer, figures=figures, sections=sections)
