"""A self-contained HTML page: no script, and nothing to fetch."""

from collections.abc import Sequence
from typing import NamedTuple

from jinja2 import PackageLoader
from markupsafe import Markup

from csms.common.text import template_environment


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
    template = template_environment(PackageLoader(__package__, ".")).get_template("page.html")
    return template.render(title=title, subtitle=subtitle, answer=answer, figures=figures, sections=sections)
