"""PostgreSQL's processes, kept from one test's server for the next.

A new one must first read the catalogues for every table that it meets, and that was much of the cost of a test.
Only the pool's idle connections are kept, only when a test has ended, and without their prepared statements.
"""

import asyncio
import contextlib
import os
import socket

import asyncpg

from csms.db.pool import OUTAGE
from csms.db.watched_pool import WatchedPool


class _MovableLink(asyncio.Protocol):
    """Each test has a new event loop. The driver takes this for its loop and its transport, so it need not know."""

    _protocol = None

    def __getattr__(self, name):
        return getattr(self._transport if hasattr(asyncio.Transport, name) else asyncio.get_running_loop(), name)

    def create_future(self):  # the driver holds on to this method
        return asyncio.get_running_loop().create_future()

    async def create_unix_connection(self, new_protocol, path):
        if self._protocol:  # a query is cancelled over a connection of its own
            return await asyncio.get_running_loop().create_unix_connection(new_protocol, path)
        self._protocol = new_protocol()
        await asyncio.get_running_loop().create_unix_connection(lambda: self, path)
        self._protocol.connection_made(self)
        return self, self._protocol

    def detach(self):
        self._socket = socket.socket(fileno=os.dup(self._transport.get_extra_info("socket").fileno()))
        self._is_detached = True
        self._transport.abort()

    async def attach(self):
        await asyncio.get_running_loop().create_unix_connection(lambda: self, sock=self._socket)

    def connection_made(self, transport):
        self._transport, self._is_detached = transport, False

    def connection_lost(self, error):
        if not self._is_detached:
            self._protocol.connection_lost(error)

    def data_received(self, data):
        self._protocol.data_received(data)

    def pause_writing(self):
        self._protocol.pause_writing()

    def resume_writing(self):
        self._protocol.resume_writing()


class KeptBackends:
    """The idle connections to one database."""

    def __init__(self):
        self._idle, self.is_test_over = [], False

    async def take(self, name):
        """None if there is none that still lives."""
        while self._idle:
            connection = self._idle.pop()
            with contextlib.suppress(*OUTAGE), contextlib.ExitStack() as unless_taken:
                unless_taken.callback(connection.terminate)
                await connection._loop.attach()
                await connection.execute(f"set application_name = '{name}'")
                unless_taken.pop_all()
                return connection
        return None

    async def keep(self, connection):
        with contextlib.suppress(*OUTAGE):
            await connection.execute("reset all; set application_name = 'kept'")
            connection._loop.detach()
            self._idle.append(connection)

    async def close(self):
        while connection := await self.take("kept"):
            await connection.close()


KEPT = {}  # by the database's URL


class KeepingPool(WatchedPool):
    def __init__(self, url, options, *, max_size):
        super().__init__(url, options, max_size=max_size)
        self._kept = KEPT.get(url)
        if self._kept:
            self._pool._connect = self._take

    async def _take(self, *_arguments, **_options):
        self._refuse_if_stalled()
        connection = await self._kept.take(self._options["server_settings"]["application_name"])
        connection = connection or await asyncpg.connect(self._url, loop=_MovableLink(), **self._options)
        self._opened[connection.get_server_pid()] = connection
        return connection

    @contextlib.asynccontextmanager
    async def running(self):
        async with super().running():
            yield self
            if self._kept and self._kept.is_test_over:
                for holder in self._pool._holders:
                    if holder._in_use is None and holder.is_connected():
                        holder._maybe_cancel_inactive_callback()
                        connection, holder._con = holder._con, None
                        await self._kept.keep(connection)
            elif self._kept:
                await self._kept.close()
