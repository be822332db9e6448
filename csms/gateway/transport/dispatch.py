"""The start of a connection to a chargers' port: TLS, and the choice between a WebSocket and a file transfer.

Files are served here, and not on the HTTP port, because this is the one port that chargers are known to reach.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable
from typing import NamedTuple, cast

from csms.common.messages import Message
from csms.fleet.jobs import FILES_PATH

_FIRST_LINE_SECONDS, _MAX_FIRST_LINE_LENGTH = 30, 8192
_TLS_RECORD = b"\x16\x03"
_TLS_FAILURES = {
    "HTTP_REQUEST": Message("handshake-plain-on-tls-port"),
    "UNKNOWN_CA": Message("tls-root-not-trusted"),
    "CERTIFICATE_VERIFY_FAILED": Message("tls-client-certificate-invalid"),
    "BAD_CERTIFICATE": Message("tls-server-certificate-refused"),
    "UNSUPPORTED_PROTOCOL": Message("tls-version-too-old"),
    "NO_SHARED_CIPHER": Message("tls-no-shared-cipher"),
}


class ProtocolHandlers(NamedTuple):
    """What a new connection is handed to."""

    websocket: Callable[[str], asyncio.Protocol]  # for a request's first line
    files: Callable[[], asyncio.Protocol]
    on_refused: Callable[[str, Message], None]  # the address, and why


async def open_connection(
    handlers: ProtocolHandlers, tls: ssl.SSLContext | None, connection: socket.socket, address: str
) -> None:
    """Serve an accepted socket, and report a failed TLS handshake.

    TLS begins with the transport, because a layer that is added later misses what the charger has sent by then.
    """
    try:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await asyncio.get_running_loop().connect_accepted_socket(
            lambda: ProtocolDispatcher(handlers, address),
            connection,
            ssl=tls,
            ssl_handshake_timeout=_FIRST_LINE_SECONDS if tls else None,
        )
    except OSError as error:
        connection.close()
        if tls and isinstance(error, ConnectionAbortedError):
            handlers.on_refused(address, Message("tls-timed-out", seconds=_FIRST_LINE_SECONDS))
        elif reason := getattr(error, "reason", None):
            known = (failure for name, failure in _TLS_FAILURES.items() if name in reason)
            handlers.on_refused(address, next(known, Message("tls-failed", reason=reason.lower().replace("_", " "))))


class ProtocolDispatcher(asyncio.Protocol):
    """Reads a request's first line, and then hands the connection to the WebSocket or the file server."""

    def __init__(self, handlers: ProtocolHandlers, address: str) -> None:
        self._handlers, self._address = handlers, address
        self._received = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._timer = asyncio.get_running_loop().call_later(_FIRST_LINE_SECONDS, self._transport.abort)

    def data_received(self, data: bytes) -> None:
        self._received += data
        if self._transport.is_closing():
            return
        if self._received.startswith(_TLS_RECORD):
            self._handlers.on_refused(self._address, Message("handshake-tls-on-plain-port"))
            self._transport.abort()
        elif b"\n" in self._received or len(self._received) > _MAX_FIRST_LINE_LENGTH:
            self._timer.cancel()
            line = self._received.partition(b"\n")[0][:_MAX_FIRST_LINE_LENGTH].decode(errors="replace").strip()
            for_a_file = line.partition(" ")[2].startswith(FILES_PATH)
            protocol = self._handlers.files() if for_a_file else self._handlers.websocket(line)
            self._transport.set_protocol(protocol)
            protocol.connection_made(self._transport)
            protocol.data_received(self._received)

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
