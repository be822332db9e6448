"""Server-sent events."""

import asyncio
import contextlib

from aiohttp import web

from csms.common import logs
from csms.common.errors import TooMany
from csms.db.pool import OUTAGE
from csms.operations.declare import Identify, LiveStream, StreamBatch
from csms.operations.principal import Principal

MAX_STREAMS = 20  # for one key

_STALLED_SECONDS = 60
# The last tells nginx not to hold events back.
_HEADERS = {"Content-Type": "text/event-stream", "Cache-Control": "no-store", "X-Accel-Buffering": "no"}


class EventStreams:
    def __init__(self) -> None:
        self._open: dict[int, tuple[web.Request, Principal]] = {}

    async def send(
        self, request: web.Request, live: LiveStream, listener: Principal, identify: Identify
    ) -> web.StreamResponse:
        listeners = [(other.kind, other.id) for each, other in self._open.values() if each.transport]
        if listeners.count((listener.kind, listener.id)) >= MAX_STREAMS:
            raise TooMany(f"this {listener.kind} already has {MAX_STREAMS} streams open", retry_seconds=15)
        response = web.StreamResponse(headers=_HEADERS)
        self._open[id(request)] = request, listener
        try:
            await response.prepare(request)
            async with contextlib.aclosing(live.follow(identify)) as batches:
                async for batch in batches:
                    async with asyncio.timeout(_STALLED_SECONDS):
                        await response.write(_framed(batch))
        except OUTAGE:  # or the listener has gone; either way it resumes where it was
            _hang_up(request)
        except Exception:  # it is too late for an error's status
            logs.exception("a stream of events failed")
            _hang_up(request)
        finally:
            del self._open[id(request)]
        return response

    async def close(self, _: web.Application) -> None:
        """They never end by themselves, so the server would wait for them."""
        for request, _listener in self._open.values():
            request.task.cancel()


def _hang_up(request: web.Request) -> None:
    if request.transport:
        request.transport.abort()


def _framed(batch: StreamBatch) -> bytes:
    """An id with no data moves the listener's place without an event, and keeps a quiet line open."""
    frames = [f"id: {position}\ndata: {item.model_dump_json()}\n\n" for position, item in batch.items]
    return "".join(frames or [f"id: {batch.reached}\n\n"]).encode()
