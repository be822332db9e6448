"""Showing how far long work has come, on standard error."""

import sys
import threading
import time
from typing import Self


class Progress:
    """A terminal gets one line that changes, and a log a line now and then. Quick work shows nothing."""

    def __init__(self, every_seconds: float | None = None) -> None:
        self._in_place = sys.stderr.isatty()
        self._every_seconds = every_seconds or (0.5 if self._in_place else 5)
        self._step, self._done, self._total = "Starting", 0, 0
        self._over = threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)

    def __enter__(self) -> Self:
        self._ticker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._ticker.join()

    def begin(self, step: str, total: int = 0) -> None:
        """`total` is how often `advance` will be called, if that is known."""
        self._step, self._done, self._total = step, 0, total

    def advance(self) -> None:
        self._done += 1

    def _tick(self) -> None:
        began, line = time.monotonic(), ""
        while not self._over.wait(self._every_seconds):
            part = f", {self._done / total:.0%}" if (total := self._total) else ""
            line = f"{time.monotonic() - began:.0f} s: {self._step}{part}"
            print(f"\r{line}\x1b[K" if self._in_place else f"{line}\n", end="", file=sys.stderr, flush=True)
        if line and self._in_place:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
