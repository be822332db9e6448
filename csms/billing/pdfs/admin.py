"""`csms invoice print`, `page`, `pack` and `progress`: our invoices as files."""

import asyncio
import contextlib
import tempfile
import zipfile
from collections.abc import AsyncIterator
from typing import IO

from pydantic import Field

from csms.billing.admin.invoices import OneInvoice
from csms.billing.admin.months import OneMonth
from csms.billing.documents.language import InLanguage
from csms.billing.documents.rendering import printable_page
from csms.billing.invoices.views import find_invoice
from csms.billing.pdfs.content import InvoiceContent
from csms.billing.pdfs.queue import DocumentCount, count_documents
from csms.billing.pdfs.reading import invoice_content
from csms.billing.pdfs.renderer import PdfRenderer
from csms.billing.pdfs.store import file_name, invoice_pdf, stored_pdf
from csms.billing.pdfs.wording import worded
from csms.common.errors import Conflict, NotFound
from csms.db.isolation.connections import across_owners
from csms.languages.choice import language_for
from csms.operations.declare import Context, Download, Input, Role, operation
from csms.tariffs.date_fields import first_day

_MAX_MADE_WHILE_WAITING, _CHUNK_BYTES = 100, 2**18


class InvoiceToPrint(InLanguage, OneInvoice):
    """Which invoice to print."""


class InvoicesToPack(OneMonth):
    """Which of a month's invoices to save."""

    without_email: bool = Field(False, description="Take only the drivers who have no email address.")


@operation("invoice print", "GET /invoices/{id}/pdf", Role.VIEWER, example="ALPHA-000001 --out invoice.pdf")
async def print_invoice(ctx: Context, one: InvoiceToPrint) -> Download:
    """Save an invoice, a receipt or a credit note of ours as a PDF."""
    invoice_id = await _our_invoice(ctx, one.id)
    if one.language in (None, await ctx.db.fetchval("select language from invoices where id = $1", invoice_id)):
        return await invoice_pdf(ctx, invoice_id)
    translated = await _content(ctx, invoice_id, one)  # only the original is kept
    async with contextlib.aclosing(PdfRenderer(1)) as renderer:
        return Download.of(file_name(translated.number), await renderer.render(translated))


@operation("invoice page", "GET /invoices/{id}/page", Role.VIEWER, example="ALPHA-000001 --out invoice.html")
async def show_invoice_page(ctx: Context, one: InvoiceToPrint) -> Download:
    """Save the text of an invoice of ours as a web page, which suits a phone or a screen reader."""
    invoice = await _content(ctx, await _our_invoice(ctx, one.id), one)
    language = await language_for(invoice.language)
    words = await asyncio.to_thread(worded, invoice, language)
    return await printable_page("csms.billing.documents", "invoice", language, invoice=words)


@operation(
    "invoice pack", "GET /months/{month}/invoices", Role.VIEWER, example="2026-11 --without-email --out invoices.zip"
)
async def pack_invoices(ctx: Context, asked: InvoicesToPack) -> Download:
    """Save the PDFs of a month's invoices to drivers in one zip file."""
    month = first_day(asked.month)
    if (count := await count_documents(ctx.db, month)).to_make > _MAX_MADE_WHILE_WAITING:
        raise Conflict("documents-not-made-yet", made=count.made, total=count.total)
    invoices = await ctx.db.fetch(
        """select i.id from invoices i join drivers d on d.id = i.driver_id
           where i.month = $1 and not ($2 and (d.email is not null or d.kind = 'visitors')) order by i.id""",
        month,
        asked.without_email,
    )
    if count.total and not invoices:
        raise NotFound("all-have-email", month=asked.month)
    if not invoices:
        raise NotFound("month-has-no-invoices", month=asked.month)
    with contextlib.ExitStack() as on_failure:
        file = on_failure.enter_context(tempfile.TemporaryFile())  # thousands would not fit well in memory
        with zipfile.ZipFile(file, "w") as archive:
            for (invoice_id,) in invoices:
                archive.writestr(*await stored_pdf(ctx.db, invoice_id, ctx.now))
        on_failure.pop_all()
    return _download_once(f"invoices-{asked.month}.zip", file)


@operation("invoice progress", "GET /invoice-documents", Role.VIEWER)
async def show_progress(ctx: Context, _: Input) -> DocumentCount:
    """Show how many PDFs of our invoices are made, and how many are still to come."""
    return await count_documents(ctx.db, None)


def _download_once(name: str, file: IO[bytes]) -> Download:
    async def read(start: int, end: int) -> AsyncIterator[bytes]:
        with file:
            file.seek(start)
            while chunk := file.read(min(_CHUNK_BYTES, end - file.tell())):
                yield chunk

    return Download(name, file.tell(), read)


async def _our_invoice(ctx: Context, name: int | str) -> int:
    """Return an invoice's id. Our own numbers come first, since a peer may have used one of them too."""
    condition = "id = $1" if isinstance(name, int) else "lower(invoiceid) = lower($1)"
    if key := await ctx.db.fetchval(f"select id from invoices where direction = 'sent' and {condition}", name):
        return int(key)
    raise Conflict("cannot-print-received-invoice", peer=(await find_invoice(ctx.db, name))["peer"], invoice=name)


async def _content(ctx: Context, invoice_id: int, asked: InLanguage) -> InvoiceContent:
    async with across_owners(ctx.db) as db:
        invoice = await invoice_content(db, invoice_id)
    return invoice._replace(language=asked.language or invoice.language)
