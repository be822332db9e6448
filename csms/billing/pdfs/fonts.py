"""The font of our PDFs: DejaVu Sans, which comes with matplotlib. Text is fitted to it and measured in it."""

import functools
import importlib.metadata
import io
import re
import unicodedata
from collections.abc import Sequence

from fontTools import ttLib
from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.ttfonts import TTFont, TTFontFace

REGULAR, BOLD = "DejaVuSans", "DejaVuSans-Bold"
_RIGHT_TO_LEFT = re.compile("[\u0590-\u06ff]")  # Hebrew and Arabic


class _CompactFace(TTFontFace):
    """Leaves the names and the hinting out of a subset. A PDF needs neither, and they would be half of the file."""

    def makeSubset(self, subset: Sequence[int]) -> bytes:  # noqa: N802
        whole = ttLib.TTFont(io.BytesIO(super().makeSubset(subset)), recalcBBoxes=False, recalcTimestamp=False)
        whole.setGlyphOrder([str(n) for n in range(whole["maxp"].numGlyphs)])  # quicker than making up names
        whole["glyf"].removeHinting()  # type: ignore[no-untyped-call]
        for table in ("name", "cvt ", "fpgm", "prep"):
            del whole[table]
        whole.save(compact := io.BytesIO(), reorderTables=None)
        return compact.getvalue()


@functools.cache
def font(name: str) -> TTFont:
    """Return a font, and make it known to ReportLab."""
    # Importing matplotlib to ask for the path would take longer than fifty invoices.
    path = importlib.metadata.distribution("matplotlib").locate_file(f"matplotlib/mpl-data/fonts/ttf/{name}.ttf")
    loaded = TTFont(name, str(path), asciiReadable=False)
    loaded.face.__class__ = _CompactFace
    pdfmetrics.registerFont(loaded)
    return loaded


@functools.cache
def _widths(name: str) -> dict[str, float]:
    """Return each character's width at a size of 1. ReportLab maps no text back from beyond 16 bits."""
    return {chr(code): width / 1000 for code, width in font(name).face.charWidths.items() if 32 <= code <= 0xFFFD}


def text_width(text: str, name: str, size: float) -> float:
    """Return how many points wide a line from `wrapped` is."""
    return size * sum(map(_widths(name).__getitem__, text))


def wrapped(text: str, name: str, size: float, width: float) -> list[str]:
    """Break a text into lines that fit a width, each with its characters as they are drawn from left to right."""
    if not _RIGHT_TO_LEFT.search(text):
        return _broken(text, name, size, width)
    from arabic_reshaper.arabic_reshaper import reshape
    from bidi import get_display

    return [str(get_display(line, base_dir="L")) for line in _broken(reshape(text), name, size, width)]


def _broken(text: str, name: str, size: float, width: float) -> list[str]:
    """Break a text into lines. A character that the font lacks becomes the replacement character."""
    widths = _widths(name)
    if not widths.keys() >= {*text}:
        composed = unicodedata.normalize("NFC", text)
        text = "".join(c if c in widths else " " if c.isspace() else "\N{REPLACEMENT CHARACTER}" for c in composed)
    if text_width(text, name, size) <= width:
        return [text]
    lines, line, used = [], "", 0.0
    for character in text:
        line, used = line + character, used + size * widths[character]
        if used > width and len(line) > 1:
            head, _, tail = line.rpartition(" ")
            done, line = (head, tail) if head else (line[:-1], character)
            lines.append(done)
            used = text_width(line, name, size)
    return [*lines, line] if line else lines
