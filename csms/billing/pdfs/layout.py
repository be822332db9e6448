"""Placing an invoice's texts on A4 pages. Lengths are in points, from the top left corner. No I/O."""

from collections.abc import Sequence
from typing import NamedTuple

from reportlab.lib.units import mm
from segno import QRCode, helpers

from csms.billing.pdfs.content import InvoiceContent
from csms.billing.pdfs.fonts import BOLD, REGULAR, text_width, wrapped
from csms.billing.pdfs.wording import Cells, WordedInvoice
from csms.languages.language import Language

_LEFT, _RIGHT, _TOP, _BOTTOM = 25 * mm, 190 * mm, 20 * mm, 275 * mm
# The window of an envelope, by DIN 5008 form B: a line for the sender, and then the address.
_SENDER_TOP, _ADDRESS_TOP, _WINDOW_BOTTOM, _WINDOW_RIGHT = 57 * mm, 63 * mm, 90 * mm, 103 * mm
_FACTS_LEFT, _QR_SIZE, _LEADING, _GAP = 113 * mm, 30 * mm, 1.4, 2 * mm
_EPC_NAME_LENGTH, _EPC_NAME_BYTES, _EPC_MAX_AMOUNT = 70, 140, 10**9


class TextStyle(NamedTuple):
    """How a text looks. A grey of 0 is black."""

    font: str = REGULAR
    size: float = 9
    grey: float = 0


class TableColumn(NamedTuple):
    """Where a cell goes."""

    left: float
    right: float
    style: TextStyle = TextStyle()
    flush_right: bool = False


class PageMarks(NamedTuple):
    """What is drawn on one page."""

    texts: list[tuple[TextStyle, float, float, str]]  # at the start of their baseline
    rules: list[tuple[float, float, float]]  # from one x to another, at a y
    codes: list[tuple[QRCode, float, float, float]]  # at a corner, with a size


_PLAIN, _STRONG, _LABEL, _SMALL = TextStyle(), TextStyle(BOLD), TextStyle(grey=0.35), TextStyle(size=7, grey=0.35)
_LINE, _LINE_LABEL = TextStyle(size=8), TextStyle(size=8, grey=0.35)
_LINE_EDGES = [_LEFT + 4 * mm, 104 * mm, 132 * mm, 152 * mm, 168 * mm, _RIGHT]
_VAT_EDGES = [_LEFT, 100 * mm, 130 * mm, 160 * mm, _RIGHT]


class _Pages:
    """Fills pages from top to bottom."""

    def __init__(self) -> None:
        self.pages, self.y = [PageMarks([], [], [])], _TOP
        self.headings: Cells = ()  # of the table of lines, for each new page

    def need(self, height: float) -> None:
        if self.y + height > _BOTTOM:
            self.pages.append(PageMarks([], [], []))
            self.y = _TOP
            self.head_lines()

    def head_lines(self) -> None:
        if self.headings:
            self.row(self.headings, _columns([_LEFT, *_LINE_EDGES[1:]], _LINE_LABEL))
            self.rule()

    def row(self, cells: Sequence[str], columns: Sequence[TableColumn]) -> None:
        texts = [(at, _lines(cell, at)) for cell, at in zip(cells, columns, strict=True) if cell]
        size = max(column.style.size for column in columns)
        for n in range(max((len(lines) for _, lines in texts), default=0)):
            self.need(size * _LEADING)
            for column, lines in texts:
                if n < len(lines):
                    _put(self.pages[-1], lines[n], column, self.y + size)
            self.y += size * _LEADING

    def text(self, text: str, style: TextStyle, left: float = _LEFT, right: float = _RIGHT) -> None:
        self.row([text], [TableColumn(left, right, style)])

    def rule(self) -> None:
        self.pages[-1].rules.append((_LEFT, _RIGHT, self.y + 1.5))
        self.y += 4.5


def lay_out(invoice: InvoiceContent, words: WordedInvoice, language: Language) -> list[PageMarks]:
    """Return the pages. What is to pay comes first, however many charging sessions follow."""
    pages = _Pages()
    _letterhead(pages, words)
    pages.text(words.title, TextStyle(BOLD, 15))
    pages.y += 3 * mm
    _sums(pages, words)
    pages.y += 5 * mm
    _payment(pages, words, transfer_code(invoice))
    pages.y += 7 * mm
    _charges(pages, words)
    for number, page in enumerate(pages.pages, 1):
        count = language.gettext("Page {number} of {count}", number=number, count=len(pages.pages))
        for text, column in zip((words.title, count), _columns([_LEFT, 150 * mm, _RIGHT], _SMALL), strict=True):
            _put(page, _lines(text, column)[0], column, _BOTTOM + 9 * mm)
    return pages.pages


def transfer_code(invoice: InvoiceContent) -> QRCode | None:
    """Return the EPC QR code from which a banking app fills in a SEPA transfer, if one is asked for."""
    iban, reference = invoice.seller.get("iban"), invoice.payment_reference
    if invoice.payment != "transfer" or invoice.currency != "EUR" or not iban or invoice.remaining >= _EPC_MAX_AMOUNT:
        return None
    name = " ".join((invoice.seller["legal_name"] or "").split())[:_EPC_NAME_LENGTH]  # a line break would end the field
    name = name.encode()[:_EPC_NAME_BYTES].decode(errors="ignore")
    text = None if reference else invoice.number
    return helpers.make_epc_qr(name, iban, invoice.remaining, text, reference, encoding="utf-8")


def _letterhead(pages: _Pages, words: WordedInvoice) -> None:
    name, *address = words.seller
    pages.text(name, TextStyle(BOLD, 13 if len(name) < 100 else 9))
    pages.text(" · ".join(address), _LABEL)
    top = pages.y = max(pages.y + _GAP, _SENDER_TOP)
    for fact in words.facts:
        pages.row(fact, [TableColumn(_FACTS_LEFT, 140 * mm, _LINE_LABEL), TableColumn(141 * mm, _RIGHT, _LINE)])
    below_facts, pages.y = pages.y, top
    if words.buyer:
        sender = TableColumn(_LEFT, _WINDOW_RIGHT, _SMALL._replace(size=6))
        pages.row(_lines(" · ".join(words.seller), sender)[:1], [sender])
        pages.y += _ADDRESS_TOP - _SENDER_TOP - sender.style.size * _LEADING
    for size in (10, 9, 8, 7, 6):  # the largest that fits the window
        column = TableColumn(_LEFT, _WINDOW_RIGHT, TextStyle(size=size))
        if sum(len(_lines(line, column)) for line in words.buyer) * size * _LEADING <= _WINDOW_BOTTOM - _ADDRESS_TOP:
            break
    for line in words.buyer:
        pages.row([line], [column])
    pages.y = max(pages.y, below_facts, _WINDOW_BOTTOM) + 9 * mm


def _sums(pages: _Pages, words: WordedInvoice) -> None:
    headings, *rates = words.vat_table
    pages.row(headings, _columns(_VAT_EDGES, _LINE_LABEL))
    pages.rule()
    for rate in rates:
        pages.row(rate, _columns(_VAT_EDGES, _PLAIN))
    pages.rule()
    for each in words.sums:
        style = TextStyle(BOLD, 10) if each is words.sums[-1] else _PLAIN
        pages.row(each, _columns([_LEFT, 140 * mm, _RIGHT], style))


def _payment(pages: _Pages, words: WordedInvoice, code: QRCode | None) -> None:
    pages.need(_QR_SIZE)
    page, top, right = pages.pages[-1], pages.y, _RIGHT - _QR_SIZE - 6 * mm if code else _RIGHT
    pages.text(words.request, _STRONG, right=right)
    pages.y += _GAP
    for each in words.account:
        pages.row(each, [TableColumn(_LEFT, 63 * mm, _LABEL), TableColumn(65 * mm, right)])
    for note in words.notes:
        pages.y += _GAP
        pages.text(note, _PLAIN, right=right)
    if code:
        page.codes.append((code, _RIGHT - _QR_SIZE, top, _QR_SIZE))
        pages.y = max(pages.y, top + _QR_SIZE) if page is pages.pages[-1] else pages.y


def _charges(pages: _Pages, words: WordedInvoice) -> None:
    pages.need(25 * mm)
    pages.headings, columns = words.headings, _columns(_LINE_EDGES, _LINE)
    pages.head_lines()
    for heading, lines in words.groups:
        pages.need(min(len(lines) + 1, 8) * _LINE.size * _LEADING)
        pages.text(heading, _LINE_LABEL)
        for line in lines:
            pages.row(line, columns if heading else [columns[0]._replace(left=_LEFT), *columns[1:]])
        pages.y += 3
    pages.rule()
    pages.headings = ()
    pages.text(words.small_print, _SMALL)


def _columns(edges: Sequence[float], style: TextStyle) -> list[TableColumn]:
    """Return a column for text, and columns for numbers."""
    return [TableColumn(edges[n] + (mm if n else 0), edges[n + 1], style, n > 0) for n in range(len(edges) - 1)]


def _lines(text: str, column: TableColumn) -> list[str]:
    return wrapped(text, column.style.font, column.style.size, column.right - column.left)


def _put(page: PageMarks, line: str, column: TableColumn, baseline: float) -> None:
    left, right, style, flush_right = column
    page.texts.append(
        (style, right - text_width(line, style.font, style.size) if flush_right else left, baseline, line)
    )
