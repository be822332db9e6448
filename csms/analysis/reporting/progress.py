"""Showing how far long work has come, on standard error. Every command that shows progress does it through here."""

import io
import sys
import threading
from typing import Self


class Progress:
    """A context manager that shows the present step of the work. Quick work shows nothing.

    A terminal gets one line that changes every second. A log gets a line every five, unless `in_logs` is False.
    """

    def __init__(self, step: str = "Starting", *, in_logs: bool = True, every_seconds: float | None = None) -> None:
        self.begin(step)
        self._on_terminal, self._in_logs, self._over = sys.stderr.isatty(), in_logs, threading.Event()
        self._every_seconds = every_seconds or (1 if self._on_terminal else 5)
        self._thread = threading.Thread(target=self._show, daemon=True)

    def __enter__(self) -> Self:
        if self._on_terminal or self._in_logs:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        if self._thread.is_alive():
            self._thread.join()

    def begin(self, step: str, total: int = 0) -> None:
        """Begin a step. `total` is how many parts it has, if that is known."""
        self._step, self._done, self._total = step, 0, total

    def advance(self, parts: int = 1) -> None:
        """Count more parts of the step as done."""
        self._done += parts

    def _show(self) -> None:
        if self._over.wait(seconds := self._every_seconds):
            return
        from tqdm import tqdm  # slow to import, so quick commands do without

        screen = sys.stderr if self._on_terminal else io.StringIO()
        with tqdm(file=screen, bar_format="{desc}", leave=False, dynamic_ncols=self._on_terminal) as bar:
            bar.start_t -= seconds
            while True:
                bar.n, bar.total = self._done, self._total
                bar.bar_format = "{elapsed} {l_bar}{bar:20}|" if bar.total else "{elapsed} {desc}"
                bar.set_description_str(self._step)
                if not self._on_terminal:
                    print(bar, file=sys.stderr, flush=True)
                if self._over.wait(seconds):
                    return
