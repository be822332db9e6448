"""Making PDFs without holding up the chargers."""

import asyncio
import contextlib
import pickle
import sys
import threading
from asyncio.subprocess import PIPE, Process

from csms.billing.pdfs.content import InvoiceContent

# Up to here a thread is used, since starting a process would cost far more than the work.
_FEW_INVOICES, _FEW_SESSIONS = 5, 50
_one_thread = threading.Lock()


class PdfRenderer:
    """Makes a run of PDFs, one at a time, in a process of low priority. Close it afterwards."""

    def __init__(self, how_many: int) -> None:
        self._is_short_run = how_many <= _FEW_INVOICES
        self._process: Process | None = None

    async def render(self, invoice: InvoiceContent) -> bytes:
        """Return an invoice's file. After a failure, the next one can still be made."""
        if self._is_short_run and len(invoice.sessions) <= _FEW_SESSIONS:
            return await asyncio.to_thread(_render_here, invoice)
        if self._process is None:
            command = sys.executable, "-P", "-m", f"{__package__}.worker"
            self._process = await asyncio.create_subprocess_exec(
                *command, stdin=PIPE, stdout=PIPE, start_new_session=True
            )
        assert self._process.stdin and self._process.stdout
        try:
            self._process.stdin.write(pickle.dumps(invoice))
            length = int(await self._process.stdout.readline())
            answer = await self._process.stdout.readexactly(abs(length))
        except Exception as error:
            await self.aclose()
            raise RuntimeError("the process that makes PDFs has ended") from error
        if length < 0:
            raise RuntimeError(answer.decode())
        return answer

    async def aclose(self) -> None:
        """End the process, which has nothing to save."""
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()


def _render_here(invoice: InvoiceContent) -> bytes:
    with _one_thread:
        from csms.billing.pdfs.pdf_a import invoice_file  # a server that issues no invoices does without ReportLab

        return invoice_file(invoice)
