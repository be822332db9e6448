"""Sending an operation's live stream as server-sent events."""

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
    """The streams that are open on this server."""

    def __init__(self) -> None:
        self._open: dict[int, tuple[web.Request, Principal]] = {}

    async def send(
        self, request: web.Request, live: LiveStream, listener: Principal, identify: Identify
    ) -> web.StreamResponse:
        """Send a stream until it ends or the listener leaves. Refuse a key that has too many open."""
        listeners = [(other.kind, other.id) for each, other in self._open.values() if each.transport]
        if listeners.count((listener.kind, listener.id)) >= MAX_STREAMS:
            raise TooMany("too-many-streams", max=MAX_STREAMS, retry_seconds=15)
        response = web.StreamResponse(headers=_HEADERS)
        self._open[id(request)] = request, listener
        try:
            await response.prepare(request)
            async with contextlib.aclosing(live.follow(identify)) as batches:
                async for batch in batches:
                    async with asyncio.timeout(_STALLED_SECONDS):
                        await response.write(_encode(batch))
        except OUTAGE:  # or the listener has gone; either way it resumes where it was
            abort(request)
        except Exception:  # it is too late for an error's status
            logs.exception("a stream of events failed")
            abort(request)
        finally:
            del self._open[id(request)]
        return response

    async def close(self, _: web.Application) -> None:
        """End all streams. They never end by themselves, so a stopping server would wait for them."""
        for request, _listener in self._open.values():
            request.task.cancel()


def abort(request: web.Request) -> None:
    """Cut the connection, so that the client cannot take half a response for a whole one."""
    if request.transport:
        request.transport.abort()


def _encode(batch: StreamBatch) -> bytes:
    """Return a batch as events. An empty one gives an id alone, which tells where to resume and keeps the line open."""
    frames = [f"id: {position}\ndata: {item.model_dump_json()}\n\n" for position, item in batch.items]
    return "".join(frames or [f"id: {batch.reached}\n\n"]).encode()
