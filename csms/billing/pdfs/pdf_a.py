"""Writing an invoice's pages and its XML into one PDF/A-3 file. ReportLab is not safe in two threads at once."""

import functools
import hashlib
import io
import itertools
from datetime import UTC
from typing import Any

from PIL import ImageCms
from reportlab import rl_config
from reportlab.lib.pagesizes import A4
from reportlab.pdfbase import pdfdoc
from reportlab.pdfgen.canvas import Canvas

from csms.billing.pdfs.content import InvoiceContent
from csms.billing.pdfs.factur_x import FILE_NAME, invoice_xml, pdf_metadata
from csms.billing.pdfs.fonts import BOLD, REGULAR, font
from csms.billing.pdfs.layout import PageMarks, lay_out
from csms.billing.pdfs.wording import worded
from csms.languages.language import load_language

_HEIGHT = A4[1]
_format_stream = pdfdoc.PDFStream.format


def _format_stream_for_pdf_a(stream: pdfdoc.PDFStream, document: Any) -> bytes:
    """PDF/A wants a line break after a stream's content (ISO 19005-3, 6.1.7.1), and ReportLab writes none."""
    return bytes(_format_stream(stream, document)).removesuffix(b"endstream\n") + b"\nendstream\n"


pdfdoc.PDFStream.format = _format_stream_for_pdf_a  # type: ignore[method-assign, assignment]
rl_config.useA85 = False  # it only makes the file larger


class _DocumentInfo(pdfdoc.PDFDictionary):
    """Stands in for ReportLab's own, which has entries that PDF/A would want in the metadata too."""

    def digest(self, _signature: object) -> None:
        """Add nothing to the file's id."""


def invoice_file(invoice: InvoiceContent) -> bytes:
    """Return an invoice as a Factur-X file."""
    language = load_language(invoice.language)
    words, xml = worded(invoice, language), invoice_xml(invoice, language)
    font(REGULAR), font(BOLD)
    options: dict[str, Any] = {"initialFontName": REGULAR, "invariant": True, "pdfVersion": (1, 7)}
    canvas = Canvas(io.BytesIO(), A4, lang=language.code, **options)
    for page in lay_out(invoice, words, language):
        _draw(canvas, page)
    document: Any = canvas._doc  # type: ignore[attr-defined]
    issued = pdfdoc.PDFString(f"D:{invoice.issued_at.astimezone(UTC):%Y%m%d%H%M%S}Z")
    title, producer = pdfdoc.PDFString(words.title), pdfdoc.PDFString("fairamp")
    document.info = _DocumentInfo({"Title": title, "Producer": producer, "CreationDate": issued})
    document.updateSignature(hashlib.sha256(xml).hexdigest())
    attachment, catalog = document.Reference(_attachment(document, xml, issued)), document.Catalog
    catalog.__NoDefault__ = [*catalog.__NoDefault__, "AF", "OutputIntents"]
    catalog.AF, catalog.OutputIntents = pdfdoc.PDFArray([attachment]), pdfdoc.PDFArray([_output_intent()])
    names = pdfdoc.PDFArray([pdfdoc.PDFString(FILE_NAME), attachment])
    catalog.Names = _dictionary(EmbeddedFiles=_dictionary(Names=names))
    metadata = _dictionary(Type="/Metadata", Subtype="/XML")
    catalog.Metadata = pdfdoc.PDFStream(metadata, pdf_metadata(invoice, words.title))
    return bytes(document.GetPDFData(canvas))


def _draw(canvas: Canvas, page: PageMarks) -> None:
    text = canvas.beginText()
    for style, texts in itertools.groupby(page.texts, key=lambda each: each[0]):
        text.setFont(style.font, style.size)
        text.setFillGray(style.grey)
        for _, x, y, line in texts:
            text.setTextOrigin(round(x, 1), round(_HEIGHT - y, 1))
            text.textLine(line)
    canvas.drawText(text)
    canvas.setStrokeGray(0.7)
    canvas.setLineWidth(0.5)
    canvas.lines([(left, _HEIGHT - y, right, _HEIGHT - y) for left, right, y in page.rules])
    for code, left, top, size in page.codes:
        canvas.saveState()
        module = size / len(code.matrix)
        canvas.transform(module, 0, 0, -module, left, _HEIGHT - top)
        dark = (f"{x} {y} 1 1 re" for y, row in enumerate(code.matrix) for x, is_dark in enumerate(row) if is_dark)
        canvas.addLiteral(f"0 g {' '.join(dark)} f")  # as one shape, so that no seams show
        canvas.restoreState()
    canvas.showPage()


def _attachment(document: Any, xml: bytes, issued: pdfdoc.PDFString) -> pdfdoc.PDFDictionary:
    about = _dictionary(Type="/EmbeddedFile", Subtype="/text#2Fxml", Params=_dictionary(ModDate=issued, Size=len(xml)))
    stream, name = document.Reference(pdfdoc.PDFStream(about, xml, [pdfdoc.PDFZCompress])), pdfdoc.PDFString(FILE_NAME)
    streams = _dictionary(F=stream, UF=stream)
    return _dictionary(Type="/Filespec", F=name, UF=name, Desc=name, EF=streams, AFRelationship="/Alternative")


def _output_intent() -> pdfdoc.PDFDictionary:
    profile, name = pdfdoc.PDFStream(_dictionary(N=3), _srgb(), [pdfdoc.PDFZCompress]), pdfdoc.PDFString("sRGB")
    return _dictionary(Type="/OutputIntent", S="/GTS_PDFA1", OutputConditionIdentifier=name, DestOutputProfile=profile)


@functools.cache
def _srgb() -> bytes:
    return ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def _dictionary(**entries: Any) -> pdfdoc.PDFDictionary:
    return pdfdoc.PDFDictionary(entries)
