"""A WebSocket on the `websockets` library's I/O-free core.

Messages go straight to a listener, with no task or queue between, and an idle connection owns no task at all.
"""

import asyncio
from collections.abc import Callable, Sequence
from http import HTTPStatus
from typing import Any, Protocol, cast

from websockets.exceptions import InvalidHandshake
from websockets.extensions.permessage_deflate import enable_server_permessage_deflate
from websockets.frames import CloseCode, Frame, Opcode
from websockets.http11 import Request
from websockets.protocol import State
from websockets.server import ServerProtocol
from websockets.typing import Subprotocol

from csms.gateway.transport.websocket_fast import MAX_HEAD_LENGTH, frame_length, read_plain, write_plain

MAX_MESSAGE_BYTES = 1024 * 1024

_HANDSHAKE_SECONDS, _CLOSE_SECONDS = 30, 2
_COMPRESSION = enable_server_permessage_deflate(None)
_DATA = (Opcode.TEXT, Opcode.BINARY, Opcode.CONT)


class MessageListener(Protocol):
    """What a `WebSocket` delivers its messages to."""

    @property
    def on_frame(self) -> Callable[[bool], None]:
        """Called for any frame, with whether it is a pong."""

    def on_message(self, message: bytes) -> None:
        """Take one whole message."""

    def on_close(self) -> None:
        """Take note that the connection has ended."""


class _LenientProtocol(ServerProtocol):
    def select_subprotocol(self, subprotocols: Sequence[Subprotocol]) -> Subprotocol | None:
        """Return the version that we chose. Firmware may have spelt it in a way that the library would refuse."""
        return self.available_subprotocols[0] if self.available_subprotocols else None


class WebSocket(asyncio.Protocol):
    """The server's side of one WebSocket connection.

    After the request, the library is fed only whole frames, so that a plain text frame can bypass it.
    """

    __slots__ = (
        "_backlog", "_fragments", "_has_request", "_is_plain", "_listener", "_on_request", "_protocol", "_reading",
        "_timer", "_transport",
    )  # fmt: skip

    def __init__(self, on_request: Callable[["WebSocket", Request | BaseException], None]) -> None:
        """`on_request` gets the request, or why it could not be read."""
        self._on_request = on_request
        self._protocol = _LenientProtocol(max_size=MAX_MESSAGE_BYTES)
        self._listener: MessageListener | None = None
        self._fragments, self._backlog, self._reading = bytearray(), bytearray(), True
        self._has_request = False
        self._is_plain = False  # open, without compression, and not within a fragmented message
        self._timer: asyncio.TimerHandle | None = None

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

    def upgrade_error(self, request: Request) -> InvalidHandshake | None:
        """Return why a request is not a valid WebSocket upgrade, or None if it is one."""
        try:
            self._protocol.process_request(request)
        except InvalidHandshake as error:
            return error
        return None

    def extra_info(self, name: str) -> Any:
        """Return a detail of the transport, such as `peername`."""
        return self._transport.get_extra_info(name)

    def reject(self, status: HTTPStatus, text: str) -> None:
        """Answer the handshake with an HTTP error."""
        if self._protocol.state is State.CONNECTING and not self._protocol.eof_sent:
            response = self._protocol.reject(status, text + "\n")
            if status is HTTPStatus.UNAUTHORIZED:
                response.headers["WWW-Authenticate"] = 'Basic realm="OCPP"'
            self._protocol.send_response(response)
            self._flush()

    def listen(self, listener: MessageListener) -> None:
        """Deliver all further messages to this listener."""
        self._listener = listener

    def send(self, message: bytes) -> bool:
        """Send a text message, and say whether the connection was open."""
        if self._is_plain and (frame := write_plain(message)) and not self._transport.is_closing():
            self._transport.write(frame)
            return True
        if self._protocol.state is not State.OPEN:
            return False
        self._protocol.send_text(message)
        self._flush()
        return True

    def ping(self) -> None:
        """Send a ping, if the connection is open."""
        if self._protocol.state is State.OPEN:
            self._protocol.send_ping(b"")
            self._flush()

    def close(self, code: CloseCode, reason: str) -> None:
        """Begin the closing handshake. The connection is cut if the charger does not finish it soon."""
        if self._protocol.state is State.OPEN:
            self._protocol.send_close(code, reason)
            self._flush()
            self._abort_after(_CLOSE_SECONDS)

    def set_reading(self, *, reading: bool) -> bool:
        """Pause or resume reading, and say whether the connection is still there."""
        if self._transport.is_closing():
            return False
        self._reading = reading
        (self._transport.resume_reading if reading else self._transport.pause_reading)()
        if reading and self._backlog:
            asyncio.get_running_loop().call_soon(self._drain_backlog)
        return True

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(high=4 * MAX_MESSAGE_BYTES)
        self._abort_after(_HANDSHAKE_SECONDS)

    def data_received(self, data: bytes) -> None:
        if not self._has_request:
            self._parse(data)
        elif self._backlog or not self._reading or not self._try_fast_path(data):
            self._backlog += data
            self._drain_backlog()

    def _try_fast_path(self, data: bytes) -> bool:
        if not (self._is_plain and self._listener) or (message := read_plain(data)) is None:
            return False
        self._listener.on_frame(False)
        self._listener.on_message(message)
        return True

    def _drain_backlog(self) -> None:
        """Handle buffered frames one by one. One read can hold thousands, and a pause must work between any two."""
        while self._reading and not self._transport.is_closing() and (length := frame_length(self._backlog)):
            if length > MAX_MESSAGE_BYTES + MAX_HEAD_LENGTH:
                length = len(self._backlog)  # its head is enough for the library to refuse it
            elif length > len(self._backlog):
                return
            frame = bytes(self._backlog[:length])
            del self._backlog[:length]
            if not self._try_fast_path(frame):
                self._parse(frame)

    def _parse(self, data: bytes) -> None:
        protocol = self._protocol
        was_readable = protocol.handshake_exc is None
        protocol.receive_data(data)
        if was_readable and protocol.handshake_exc:
            self._on_request(self, protocol.handshake_exc.__cause__ or protocol.handshake_exc)
        for event in protocol.events_received():
            if isinstance(event, Request):
                self._has_request = True
                self._on_request(self, event)
            elif self._listener and isinstance(event, Frame):
                self._listener.on_frame(event.opcode is Opcode.PONG)
                if event.opcode in _DATA:
                    self._fragments += event.data
                    if event.fin:
                        self._listener.on_message(bytes(self._fragments))
                        self._fragments.clear()
        self._flush()

    def pause_writing(self) -> None:
        """Cut the connection: the write buffer is full, so the charger reads nothing that we send."""
        self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._protocol.receive_eof()
        self._protocol.parser.close()  # it and its exception refer back, which would keep all this in memory
        self._protocol.parser_exc, self._is_plain = None, False
        self._abort_after(None)
        listener, self._listener = self._listener, None
        if listener:
            listener.on_close()

    def _flush(self) -> None:
        protocol = self._protocol
        self._is_plain = protocol.state is State.OPEN and not protocol.extensions and protocol.current_size is None
        for data in protocol.data_to_send():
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
