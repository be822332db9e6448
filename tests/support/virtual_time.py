"""One clock for the server, the chargers, the libraries and the test, on the event loop that production uses.

Time stands still while anything is under way, and then skips to the next timer. So a slow machine cannot make
a charger look silent or a meter stale, and a wait of ten minutes takes no longer than the work that is done in it.
"""

import asyncio
import contextlib
import functools
import heapq
import select
import socket
from datetime import datetime, timedelta

import asyncpg
import psutil
import uvloop

from csms.common.clock import Clock

_QUIET_TURNS = 4  # of the loop, in which it flushes a write, closes a socket, and hears of either
_LOOK_SECONDS = 0.02
_QUERY_SECONDS = 0.0002  # so that things which follow each other have different times


class VirtualTimeLoop(uvloop.Loop):
    def __init__(self):
        super().__init__()
        self._seconds, self._timers = 0.0, []
        self._queries, self._threads = [], 0  # under way; a query by its backend's process id
        self.stuck_threads = 0  # those that the test holds up on purpose
        self._outsiders, self._children = 0, []
        self._quiet_turns, self._is_watching, self._look = 0, False, None
        self._awaiting_rest = []
        self._sockets = select.poll()
        self._sockets.register(self._get_backend_id(), select.POLLIN)

    def time(self):
        return self._seconds

    def call_later(self, delay, callback, *arguments, context=None):
        return self.call_at(self._seconds + max(0, delay), callback, *arguments, context=context)

    def call_at(self, when, callback, *arguments, context=None):
        timer = asyncio.TimerHandle(when, callback, arguments, self, context)
        heapq.heappush(self._timers, timer)
        self._stir()
        return timer

    def _timer_handle_cancelled(self, _timer):
        pass

    def call_soon(self, callback, *arguments, context=None):
        self._stir()
        return super().call_soon(callback, *arguments, context=context)

    def run_in_executor(self, executor, function, *arguments):
        def ended(_):
            self._threads -= 1

        self._threads += 1
        work = super().run_in_executor(executor, function, *arguments)
        work.add_done_callback(ended)
        return work

    async def getaddrinfo(self, *arguments, **options):
        """uvloop does this in threads of its own."""
        with self.querying(None):
            return await super().getaddrinfo(*arguments, **options)

    async def create_connection(self, protocol, host=None, port=None, **options):
        if host and options.get("ssl"):
            options.setdefault("server_hostname", host)
        if host:
            host = (await self.getaddrinfo(host, port, family=socket.AF_INET))[0][4][0]
        return await super().create_connection(protocol, host, port, **options)

    async def subprocess_exec(self, *arguments, **options):
        with self.at_real_speed():
            transport, protocol = await super().subprocess_exec(*arguments, **options)
        self._children.append(transport)
        return transport, protocol

    @contextlib.contextmanager
    def at_real_speed(self):
        """For while another process takes part, since nobody can tell whether it is about to answer."""
        self._outsiders += 1
        try:
            yield
        finally:
            self._outsiders -= 1

    async def outside(self, function):
        with self.at_real_speed():
            return await super().run_in_executor(None, function)

    @contextlib.contextmanager
    def querying(self, backend):
        self._queries.append(backend)
        try:
            yield
        finally:
            self._queries.remove(backend)
            self._seconds += _QUERY_SECONDS
            self._stir()

    async def at_rest(self):
        """Return when nothing is left to do but wait for a time."""
        self._awaiting_rest.append(rested := self.create_future())
        self._stir()
        await rested

    def skip(self, seconds):
        self._seconds += seconds

    def _stir(self):
        self._quiet_turns = 0
        if not self._is_watching and not self.is_closed():
            self._is_watching = True
            super().call_soon(self._watch)

    def _watch(self):
        if self._look:
            self._look.cancel()
        while self._timers and (self._timers[0].cancelled() or self._timers[0].when() <= self._seconds):
            self._quiet_turns = 0
            super().call_soon(_fire, heapq.heappop(self._timers))
        self._quiet_turns = 0 if self._sockets.poll(0) else self._quiet_turns + 1
        if self._quiet_turns < _QUIET_TURNS:
            super().call_soon(self._watch)
            return
        self._is_watching = False
        if self._queries or self._threads > self.stuck_threads:
            self._look = super().call_later(_LOOK_SECONDS, self._look_for_locks)
        else:
            self._children = [child for child in self._children if child.get_returncode() is None]
            self._move_on(at_real_speed=bool(self._outsiders or self._children))

    def _look_for_locks(self):
        """A test may hold a lock, and a query that waits for it is not under way."""
        if self._threads <= self.stuck_threads and all(map(_waits_for_a_lock, self._queries)):
            self._move_on(at_real_speed=True)
        else:
            self._stir()

    def _move_on(self, *, at_real_speed):
        if self._awaiting_rest:
            if not (rested := self._awaiting_rest.pop(0)).done():
                rested.set_result(None)
            self._stir()
        elif self._timers and at_real_speed:
            seconds = max(0.001, min(_LOOK_SECONDS, self._timers[0].when() - self._seconds))
            self._look = super().call_later(seconds, self._go_to, self._seconds + seconds)
        elif self._timers:
            self._go_to(self._timers[0].when())

    def _go_to(self, seconds):
        self._seconds = max(self._seconds, seconds)
        self._stir()


def _fire(timer):
    if not timer.cancelled():
        timer._run()


def _waits_for_a_lock(backend):
    with contextlib.suppress(psutil.Error):
        return backend and " ".join(psutil.Process(backend).cmdline()).strip().endswith(" waiting")
    return False


def count_queries():
    """The loop cannot see what PostgreSQL is doing, so the driver tells it."""

    def counted(function):
        @functools.wraps(function)
        async def call(*arguments, **named):
            loop, first = asyncio.get_running_loop(), arguments[0] if arguments else None
            if not isinstance(loop, VirtualTimeLoop):
                return await function(*arguments, **named)
            with loop.querying(first.get_server_pid() if type(first) is asyncpg.Connection else None):
                return await function(*arguments, **named)

        return call

    for name in dir(asyncpg.Connection):
        if name.startswith(("execute", "fetch", "copy_", "prepare", "set_type_codec", "close")):
            setattr(asyncpg.Connection, name, counted(getattr(asyncpg.Connection, name)))
    asyncpg.Pool.release, asyncpg.connect = counted(asyncpg.Pool.release), counted(asyncpg.connect)


def outside(function, *arguments, **named):
    """Call, in a thread, something that blocks until the server has answered it."""
    return asyncio.get_running_loop().outside(functools.partial(function, *arguments, **named))


class LoopClock(Clock):
    """The loop's time, as dates from a moment in UTC on."""

    def __init__(self, start="2026-03-11T10:20:00"):
        self._start, self._loop = datetime.fromisoformat(f"{start}Z"), None

    def monotonic(self):
        if self._loop is None:
            self._loop = asyncio.get_running_loop()
            self._first_tick = self._loop.time()
        return self._loop.time() - self._first_tick

    def now(self):
        return self._start + timedelta(seconds=self.monotonic())

    def timestamp(self):
        return self.now().timestamp()

    def stamp(self, minutes_ago=0):
        return (self.now() - timedelta(minutes=minutes_ago)).isoformat()

    async def jump(self, seconds):
        """Unlike a sleep, it runs nothing in between. What has fallen due is done when it returns."""
        loop = asyncio.get_running_loop()
        await loop.at_rest()
        loop.skip(seconds)
        await loop.at_rest()

    async def go_to(self, moment):
        await self.jump((datetime.fromisoformat(f"{moment}Z") - self.now()).total_seconds())
