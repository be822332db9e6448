"""The first moments of a connection to a chargers' port: TLS, and whether it wants a WebSocket or a file.

Files are served here, and not on the HTTP port, because this is the one port that chargers are known to reach.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable
from typing import NamedTuple, cast

from csms.fleet.jobs import FILES_PATH

_FIRST_LINE_SECONDS, _MAX_FIRST_LINE_LENGTH = 30, 8192
_TLS_RECORD = b"\x16\x03"
_TLS_FAILURES = {
    "HTTP_REQUEST": "no TLS: this port needs wss://, not ws://",
    "UNKNOWN_CA": "TLS failed: the charger does not trust our certificate's root",
    "CERTIFICATE_VERIFY_FAILED": "TLS failed: its client certificate has expired or is from an unknown CA",
    "BAD_CERTIFICATE": "TLS failed: the charger refuses our certificate; check its name, and the charger's clock",
    "UNSUPPORTED_PROTOCOL": "TLS failed: it offers a version below 1.2",
    "NO_SHARED_CIPHER": "TLS failed: no cipher in common; it may need a certificate of the other kind, RSA or ECDSA",
}


class ProtocolHandlers(NamedTuple):
    websocket: Callable[[str], asyncio.Protocol]  # for a request's first line
    files: Callable[[], asyncio.Protocol]
    on_refused: Callable[[str, str], None]  # the address, and why


async def open_connection(
    handlers: ProtocolHandlers, tls: ssl.SSLContext | None, connection: socket.socket, address: str
) -> None:
    """TLS begins with the transport: one that is added later misses what the charger has sent by then."""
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
            handlers.on_refused(address, f"TLS failed: the handshake was not finished in {_FIRST_LINE_SECONDS} s")
        elif reason := getattr(error, "reason", None):
            known = (cause for name, cause in _TLS_FAILURES.items() if name in reason)
            handlers.on_refused(address, next(known, f"TLS failed: {reason.lower().replace('_', ' ')}"))


class ProtocolDispatcher(asyncio.Protocol):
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
            self._handlers.on_refused(self._address, "TLS on the plain port: it must dial ws://, or the TLS port")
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
