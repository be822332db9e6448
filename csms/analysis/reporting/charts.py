"""Charts as inline SVG.

Draw with the colours here, and they change with the page's light and dark. Readers who are colour-blind can
tell the series apart.
"""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from cycler import cycler
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from csms.analysis.reporting.page import ReportChart

INK, MUTED, GRID, LIMIT = "#1d2733", "#5b6775", "#dfe3e8", "#b3261e"
SERIES = ("#0b6aa8", "#c77700", "#00866b", "#a8508a", "#4aa3d8", "#7a6a2f", "#6554c0")
LIMIT_LINE: dict[str, Any] = {"color": LIMIT, "linestyle": "--", "linewidth": 1.2}
_VARIABLES = {INK: "ink", MUTED: "muted", GRID: "grid", LIMIT: "limit"} | {c: f"s{n}" for n, c in enumerate(SERIES)}


def chart(caption: str, draw: Callable[[Axes], object], *, height: float = 3.2) -> ReportChart:
    """Return the chart that `draw` makes. What has a label gets into a legend, and the caption says what to see."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text
        _set_style(caption)
        figure = Figure(figsize=(8, height), layout="constrained")
        axes = figure.subplots()
        draw(axes)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderaxespad=0.2)
        text, no_metadata = io.StringIO(), dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", transparent=True, metadata=no_metadata)
    svg = text.getvalue()
    svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])  # they would repeat from chart to chart
    svg = re.sub(r' xmlns(:xlink)?="[^"]*"|<style.*?</style>', "", svg, flags=re.DOTALL)
    for colour, name in _VARIABLES.items():
        svg = re.sub(f"(fill|stroke): {colour}", rf"\1: var(--{name})", svg)
    return ReportChart(Markup(svg), caption)


def _set_style(salt: str) -> None:
    matplotlib.rcdefaults()
    matplotlib.rc("svg", fonttype="none", hashsalt=salt)
    matplotlib.rc("font", size=10.5)
    matplotlib.rc("text", color=INK, parse_math=False)
    matplotlib.rc("axes", edgecolor=GRID, labelcolor=MUTED, prop_cycle=cycler(color=SERIES), axisbelow=True, grid=True)
    matplotlib.rc("axes.spines", top=False, right=False, left=False)
    matplotlib.rc("axes.grid", axis="y")
    matplotlib.rc("grid", color=GRID)
    matplotlib.rc("xtick", color=GRID, labelcolor=MUTED)
    matplotlib.rc("ytick", color=GRID, labelcolor=MUTED)
    matplotlib.rc("lines", linewidth=1.8)
    matplotlib.rc("date", converter="concise")
