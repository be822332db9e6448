"""A WebSocket on the `websockets` library's I/O-free core.

Messages go straight to a listener, with no task or queue between, and an idle connection owns no task at all.
"""

import asyncio
from collections.abc import Callable, Sequence
from http import HTTPStatus
from typing import Protocol, cast

from websockets.exceptions import InvalidHandshake
from websockets.extensions.permessage_deflate import enable_server_permessage_deflate
from websockets.frames import CloseCode, Frame, Opcode
from websockets.http11 import Request
from websockets.protocol import State
from websockets.server import ServerProtocol
from websockets.typing import Subprotocol

from csms import logs

MOST_MESSAGE_BYTES = 1024 * 1024

_HANDSHAKE_SECONDS, _CLOSE_SECONDS = 30, 2
_COMPRESSION = enable_server_permessage_deflate(None)
_DATA = (Opcode.TEXT, Opcode.BINARY, Opcode.CONT)


class Listener(Protocol):
    def heard(self) -> None:
        """Any frame has come, a ping or a pong included."""

    def received(self, message: bytes) -> None: ...
    def closed(self) -> None: ...


def _chosen_subprotocol(protocol: ServerProtocol, _offered: Sequence[Subprotocol]) -> Subprotocol | None:
    """The library would refuse where there is none, but OCPP wants the handshake completed without the header."""
    return protocol.available_subprotocols[0] if protocol.available_subprotocols else None


class WebSocket(asyncio.Protocol):
    __slots__ = ("_fragments", "_listener", "_on_request", "_protocol", "_timer", "_transport")

    def __init__(self, on_request: Callable[["WebSocket", Request], None]) -> None:
        self._on_request = on_request
        self._protocol = ServerProtocol(max_size=MOST_MESSAGE_BYTES, select_subprotocol=_chosen_subprotocol)
        self._listener: Listener | None = None
        self._fragments = bytearray()
        self._timer: asyncio.TimerHandle | None = None

    @property
    def address(self) -> str:
        return str((self._transport.get_extra_info("peername") or ["unknown"])[0])

    def accept(self, request: Request, subprotocol: str | None, *, compress: bool) -> bool:
        """Complete the handshake, and say whether the connection is open."""
        if self._protocol.state is not State.CONNECTING or self._protocol.eof_sent:
            return False
        self._protocol.available_subprotocols = [Subprotocol(subprotocol)] if subprotocol else None
        self._protocol.available_extensions = _COMPRESSION if compress else None
        response = self._protocol.accept(request)
        self._protocol.send_response(response)
        self._abort_after(None)
        self._flush()
        return response.status_code == HTTPStatus.SWITCHING_PROTOCOLS

    def is_upgrade(self, request: Request) -> bool:
        try:
            self._protocol.process_request(request)
        except InvalidHandshake:
            return False
        return True

    def reject(self, status: HTTPStatus, text: str) -> None:
        if self._protocol.state is State.CONNECTING and not self._protocol.eof_sent:
            response = self._protocol.reject(status, text + "\n")
            if status is HTTPStatus.UNAUTHORIZED:
                response.headers["WWW-Authenticate"] = 'Basic realm="OCPP"'
            self._protocol.send_response(response)
            self._flush()

    def listen(self, listener: Listener) -> None:
        self._listener = listener

    def send(self, message: bytes) -> bool:
        if self._protocol.state is not State.OPEN:
            return False
        self._protocol.send_text(message)
        self._flush()
        return True

    def ping(self) -> None:
        if self._protocol.state is State.OPEN:
            self._protocol.send_ping(b"")
            self._flush()

    def close(self, code: CloseCode, reason: str) -> None:
        if self._protocol.state is State.OPEN:
            self._protocol.send_close(code, reason)
            self._flush()
            self._abort_after(_CLOSE_SECONDS)

    def set_reading(self, *, reading: bool) -> None:
        if not self._transport.is_closing():
            (self._transport.resume_reading if reading else self._transport.pause_reading)()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(high=4 * MOST_MESSAGE_BYTES)
        self._abort_after(_HANDSHAKE_SECONDS)

    def data_received(self, data: bytes) -> None:
        protocol = self._protocol
        protocol.receive_data(data)
        for event in protocol.events_received():
            if isinstance(event, Request):
                self._on_request(self, event)
            elif self._listener and isinstance(event, Frame):
                self._listener.heard()
                if event.opcode in _DATA:
                    self._fragments += event.data
                    if event.fin:
                        self._listener.received(bytes(self._fragments))
                        self._fragments.clear()
        self._flush()

    def pause_writing(self) -> None:
        """The charger reads nothing of what it is sent."""
        self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._listener is None and (fault := self._protocol.handshake_exc):
            logs.warning("connection refused", cause=f"not a WebSocket handshake: {type(fault).__name__}")
        self._protocol.receive_eof()
        self._abort_after(None)
        listener, self._listener = self._listener, None
        if listener:
            listener.closed()

    def _flush(self) -> None:
        for data in self._protocol.data_to_send():
            if self._transport.is_closing():
                return
            if data:
                self._transport.write(data)
            else:
                self._transport.close()
                self._abort_after(_CLOSE_SECONDS)

    def _abort_after(self, seconds: float | None) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(seconds, self._transport.abort) if seconds else None
