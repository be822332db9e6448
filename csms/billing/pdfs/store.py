"""Making each invoice's PDF once, and keeping it: in the background, or at once if somebody asks for it."""

import contextlib
import re
from datetime import datetime

from csms.billing.parties import DetailsMissing
from csms.billing.pdfs.reading import invoice_content
from csms.billing.pdfs.renderer import PdfRenderer
from csms.common import logs
from csms.common.errors import NotFound
from csms.common.tasks import PeriodicTask
from csms.db.isolation.connections import across_owners
from csms.db.pool import OUTAGE, Db
from csms.events.log import EVENTS_APPENDED
from csms.operations.declare import Context, Download
from csms.services import Services

_DUE = "select invoice_id from documents_to_make where retry_at is null or retry_at <= $1 order by invoice_id"
_STORED = "select pdf from invoice_documents where invoice_id = $1"
_STORE = """with done as (delete from documents_to_make where invoice_id = $1)
            insert into invoice_documents (invoice_id, made_at, pdf) values ($1, $2, $3)
            on conflict do nothing returning true"""
# Giving the details ends the wait at once. The first wait is short, in case they were being given at that very moment.
_POSTPONE = """update documents_to_make set seller_lacks = $3, buyer_lacks = $4,
                   seller_id = (select owner_id from invoices where id = $1),
                   retry_at = $2::timestamptz + case when retry_at is null then interval '1 minute' else '1 day' end
               where invoice_id = $1"""


async def invoice_pdf(ctx: Context, invoice_id: int) -> Download:
    """Return the PDF of an invoice of ours. Raises Conflict while legal details are missing."""
    return Download.of(*await stored_pdf(ctx.db, invoice_id, ctx.now))


async def stored_pdf(db: Db, invoice_id: int, now: datetime) -> tuple[str, bytes]:
    """Return the file name and the PDF of an invoice of ours, which is made now if need be."""
    number = await db.fetchval("select invoiceid from invoices where id = $1 and direction = 'sent'", invoice_id)
    if number is None:
        raise NotFound("no-such-invoice", invoice=invoice_id)
    if (pdf := await db.fetchval(_STORED, invoice_id)) is None:
        # It must say the same whoever asks first.
        async with across_owners(db) as whole, contextlib.aclosing(PdfRenderer(1)) as renderer:
            pdf = await _make(whole, renderer, invoice_id, now)
    return file_name(number), pdf


def file_name(number: str) -> str:
    """Return the name of the file for an invoice with this number."""
    return re.sub(r"[^\w-]", "_", number) + ".pdf"


def document_task(services: Services) -> PeriodicTask:
    """Return the task that makes the PDFs in the queue."""

    async def work() -> None:
        due = [key for (key,) in await services.pool.fetch(_DUE, services.clock.now())]
        async with contextlib.aclosing(PdfRenderer(len(due))) as renderer:
            for invoice_id in due:
                await _make_or_postpone(services.pool, renderer, invoice_id, services.clock.now())
        await task.pause(1)  # most events are about something else

    task = PeriodicTask("invoice documents", work, services.clock, every_seconds=30)
    services.bus.subscribe(EVENTS_APPENDED, task.wake)
    return task


async def _make(db: Db, renderer: PdfRenderer, invoice_id: int, now: datetime) -> bytes:
    pdf = await renderer.render(await invoice_content(db, invoice_id))
    is_first = await db.fetchval(_STORE, invoice_id, now, pdf)
    return pdf if is_first else bytes(await db.fetchval(_STORED, invoice_id))


async def _make_or_postpone(db: Db, renderer: PdfRenderer, invoice_id: int, now: datetime) -> None:
    lacks: tuple[list[str], list[str]] = [], []
    try:
        await _make(db, renderer, invoice_id, now)
        return
    except DetailsMissing as missing:
        lacks = missing.seller_lacks, missing.buyer_lacks
    except OUTAGE:
        raise
    except Exception:  # it must not hold up the others
        logs.exception("an invoice's PDF could not be made", invoice=invoice_id)
    await db.execute(_POSTPONE, invoice_id, now, *lacks)
