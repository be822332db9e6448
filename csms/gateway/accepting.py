"""Taking connections from a listening socket.

The event loop's own listener takes one in each turn. When the loop is busy, thousands of returning chargers then
overflow the system's queue, and each waits for its TCP retries: half a minute for the unluckiest.
"""

import asyncio
import contextlib
import socket
from collections.abc import Callable

from csms import logs
from csms.tasks import Tasks

_AT_A_TIME, _REST_SECONDS = 100, 1


async def accept_all(listener: socket.socket, protocol: Callable[[], asyncio.Protocol], tasks: Tasks) -> None:
    """Until it is cancelled, which closes the socket."""
    loop = asyncio.get_running_loop()
    listener.setblocking(False)
    with listener:
        while True:
            try:
                tasks.spawn(_hand_over((await loop.sock_accept(listener))[0], protocol))
                for _ in range(_AT_A_TIME):
                    tasks.spawn(_hand_over(listener.accept()[0], protocol))
            except (BlockingIOError, ConnectionAbortedError):
                pass
            except OSError as error:  # usually the limit on open files
                logs.warning("no more chargers can connect just now", cause=error.strerror)
                await asyncio.sleep(_REST_SECONDS)
            await asyncio.sleep(0)


async def _hand_over(connection: socket.socket, protocol: Callable[[], asyncio.Protocol]) -> None:
    with contextlib.suppress(OSError), contextlib.ExitStack() as on_failure:
        on_failure.callback(connection.close)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await asyncio.get_running_loop().connect_accepted_socket(protocol, connection)
        on_failure.pop_all()
