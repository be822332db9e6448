"""Accepting connections from a listening socket, many at a time.

The event loop's own listener takes one in each turn. When the loop is busy, thousands of returning chargers then
overflow the system's queue, and each waits for its TCP retries, for up to half a minute.
"""

import asyncio
import socket
from collections.abc import Callable, Coroutine
from typing import Any

from csms.common import logs
from csms.common.tasks import Tasks

_ACCEPT_BATCH, _RETRY_SECONDS = 100, 1

OpenConnection = Callable[[socket.socket, str], Coroutine[Any, Any, None]]  # given the address that it comes from


async def accept_all(listener: socket.socket, open_connection: OpenConnection, tasks: Tasks) -> None:
    """Start a task for each new connection until cancelled, and then close the listening socket."""
    loop = asyncio.get_running_loop()
    listener.setblocking(False)
    with listener:
        while True:
            try:
                connection, address = await loop.sock_accept(listener)
                tasks.spawn(open_connection(connection, address[0]))
                for _ in range(_ACCEPT_BATCH):
                    connection, address = listener.accept()
                    tasks.spawn(open_connection(connection, address[0]))
            except (BlockingIOError, ConnectionAbortedError):
                pass
            except OSError as error:  # usually the limit on open files
                logs.warning("no more chargers can connect just now", cause=error.strerror)
                await asyncio.sleep(_RETRY_SECONDS)
            await asyncio.sleep(0)
