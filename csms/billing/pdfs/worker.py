"""The process that makes PDFs: it reads invoices from standard input, and answers each, until that input ends."""

import contextlib
import os
import pickle
import signal
import sys
import traceback

from csms.billing.pdfs.pdf_a import invoice_file

_NICENESS, _MAX_SECONDS = 10, 600


def main() -> None:
    """Answer each invoice with the length of its file and the file. A negative length announces a traceback."""
    os.nice(_NICENESS)
    with contextlib.suppress(EOFError, BrokenPipeError):  # the server has gone
        while True:
            invoice = pickle.load(sys.stdin.buffer)
            signal.alarm(_MAX_SECONDS)
            try:
                sign, answer = 1, invoice_file(invoice)
            except Exception:
                sign, answer = -1, traceback.format_exc().encode()
            signal.alarm(0)
            sys.stdout.buffer.write(b"%d\n%b" % (sign * len(answer), answer))
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
