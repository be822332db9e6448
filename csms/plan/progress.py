"""Showing that a step is still at work."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator


@contextlib.contextmanager
def working(step: str, *, every_seconds: float = 2) -> Iterator[None]:
    """Names the step and its time so far on standard error. A quick step shows nothing."""
    done, began = threading.Event(), time.monotonic()

    def tick() -> None:
        while not done.wait(every_seconds):
            print(f"{step}: {time.monotonic() - began:.0f} s", file=sys.stderr, flush=True)

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()
