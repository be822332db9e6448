"""Collecting garbage by the clock.

Python collects when more objects are made than freed. On a steady server that is seldom, so the young ones pile up,
and chargers wait a quarter of a second when it does come. With 10,000 of them a whole collection takes over a second.
"""

import asyncio
import gc
import itertools

_YOUNG_SECONDS, _WHOLE_SECONDS = 1, 900


async def collect_garbage() -> None:
    gc.freeze()  # what is loaded by now lives for ever
    gc.set_threshold(20_000, 1, 10**6)
    for seconds in itertools.count(_YOUNG_SECONDS, _YOUNG_SECONDS):
        await asyncio.sleep(_YOUNG_SECONDS)
        gc.collect(1 if seconds % _WHOLE_SECONDS else 2)
