"""One charger's connection: the frame loop."""

import asyncio
import functools
from collections.abc import Callable

from websockets.frames import CloseCode

from csms.common import logs
from csms.db.pool import OUTAGE
from csms.fleet.commands import CommandResult
from csms.fleet.dispatch import COMMANDS, CommandRequest
from csms.fleet.status import ConnectionRecord
from csms.fleet.topics import CHARGER_CHANGED, CHARGER_READY, CHARGER_SHUT_OUT, STATUS_WANTED, Ready
from csms.gateway.adapters.registry import ADAPTERS, normalize_action, version_of_boot
from csms.gateway.adapters.station import Station
from csms.gateway.command_executor import CommandExecutor
from csms.gateway.replies import read_reply
from csms.gateway.rpc import messages
from csms.gateway.rpc.call_queue import CallQueue
from csms.gateway.rpc.message_log import LogEntry, MessageLog, as_logged_frame
from csms.gateway.rpc.messages import Call, ErrorCode, OcppError, OutgoingCallError
from csms.gateway.transport.keepalive import Keepalive
from csms.gateway.transport.websocket import WebSocket

# A charger that only reconnects sends no boot, and perhaps nothing at all.
_BOOT_GRACE_SECONDS = 2
# Some firmware stops answering until it reconnects.
_MAX_TIMEOUTS = 3


class Connection:
    """Replies to our calls are taken as they come. The charger's calls are answered in order."""

    __slots__ = (
        "_calls",
        "_executor",
        "_grace_timer",
        "_has_booted",
        "_inbox",
        "_is_answering",
        "_is_ready",
        "_log",
        "_on_closed",
        "_socket",
        "_unsubscribers",
        "keepalive",
        "on_frame",
        "station",
    )  # fmt: skip

    def __init__(
        self,
        socket: WebSocket,
        station: Station,
        log: MessageLog,
        record: ConnectionRecord,
        on_closed: Callable[["Connection"], None],
    ) -> None:
        self._socket, self.station, self._log, self._on_closed = socket, station, log, on_closed
        self._inbox: list[tuple[Call, LogEntry]] = []
        self._is_answering = self._is_ready = self._has_booted = False
        self.keepalive = Keepalive(socket, self._inbox, pings=station.quirks.pings)
        self.on_frame = self.keepalive.on_frame
        self._calls = CallQueue(self._send, station.services.clock)
        self._executor = CommandExecutor(station, self._calls, record.site_id, record.lease or 0)
        self._grace_timer = asyncio.get_running_loop().call_later(_BOOT_GRACE_SECONDS, self._on_grace_over)
        bus = station.services.bus
        self._unsubscribers = [
            bus.serve(COMMANDS, self._execute, key=station.id),
            bus.subscribe(CHARGER_SHUT_OUT, self.close, key=station.id),
        ]
        socket.listen(self)

    def close(self, reason: str, code: CloseCode = CloseCode.NORMAL_CLOSURE) -> None:
        """What it has sent and we have not answered, it will send again."""
        logs.info("closing a connection", charger=self.station.ocpp_id, reason=reason)
        self._inbox.clear()
        self._calls.close()
        self._socket.close(code, reason)

    def on_message(self, message: bytes) -> None:
        station = self.station
        entry = self._log.add(station.id, message, ours=False)
        frame = messages.read_frame(message, station.version, station.note_repair)
        if isinstance(frame, Call):
            if self._is_answering or not self._try_fast_path(frame):
                self._inbox.append((frame, entry))
                self._begin_answering()
        elif isinstance(frame, OutgoingCallError):
            self._send_error(frame)
        elif frame is None:
            if message.strip() and not (station.version == "2.1" and message.lstrip(b" [")[:1] in b"56"):
                station.note_repair("unreadable-frame", "it was ignored")
        elif action := self._calls.awaited_action(frame.id):
            self._calls.finish(read_reply(station, frame, action, self._send))
        else:
            station.note_repair("late-reply", "it matches no call that is waiting")
        if station.keep_frame:
            self._keep_frame(entry)

    def on_close(self) -> None:
        self._inbox.clear()
        self._calls.close()
        self._grace_timer.cancel()
        while self._unsubscribers:
            self._unsubscribers.pop()()
        self._on_closed(self)

    def _send(self, message: bytes) -> bool:
        if sent := self._socket.send(message):
            self._log.add(self.station.id, message, ours=True)
        return sent

    def _keep_frame(self, entry: LogEntry) -> None:
        self.station.keep_frame = False
        self.station.fault_log.record_frame(self.station.id, as_logged_frame(entry))

    async def _execute(self, request: CommandRequest) -> CommandResult:
        result = await self._executor.execute(request)
        if self._calls.timeouts >= _MAX_TIMEOUTS:
            self._calls.timeouts = 0
            self.station.fault_log.record_repair(
                self.station.id, "stops-answering", "its connection was closed, for a fresh start"
            )
            self.close(f"it has not answered {_MAX_TIMEOUTS} calls in a row")
        return result

    def _become_ready(self, *, booted: bool) -> None:
        self._is_ready = True
        self._calls.set_open(is_open=True)
        self.station.services.bus.publish(CHARGER_CHANGED, None, key=self.station.id)
        self.station.services.bus.publish(CHARGER_READY, Ready(self.station.id, booted))

    def _on_grace_over(self) -> None:
        if self._has_booted:
            return
        if not self._is_ready:
            self._become_ready(booted=False)
        if not self.station.has_sent_status:
            self.station.services.bus.publish(STATUS_WANTED, self.station.id)

    def _try_fast_path(self, call: Call) -> bool:
        """It spares nearly every reading the cost of a task."""
        station, adapter = self.station, ADAPTERS[self.station.version]
        fast_path = adapter.fast_paths.get(call.action)
        if not (fast_path and self._is_ready and adapter.schemas.is_valid_request(call.action, call.payload)):
            return False
        try:
            if not ((found := fast_path(station, call.payload)) and found[1]):
                return False
            station.recorder.measure_running(*found, functools.partial(self._on_stored, call.id, call.action))
        except Exception as error:
            self._on_failure(call.id, call.action, error)
        else:
            self._is_answering = True
        return True

    def _on_stored(self, call_id: str, action: str, failure: Exception | None) -> None:
        self._is_answering = False
        if failure:
            self._on_failure(call_id, action, failure)
        else:
            self._send(messages.write_result(call_id, {}))
        if self._inbox:
            self._begin_answering()

    def _begin_answering(self) -> None:
        if not self._is_answering:
            self._is_answering = True
            self.station.tasks.spawn(self._answer_all())

    async def _answer_all(self) -> None:
        try:
            while self._inbox:
                call, entry = self._inbox.pop(0)
                if call.action not in ADAPTERS[self.station.version].handlers:
                    call = normalize_action(call, self.station)
                if is_boot := call.action == "BootNotification":
                    self._begin_boot(call)
                await self._answer(call)
                if self.station.keep_frame:
                    self._keep_frame(entry)
                if is_boot or not self._is_ready:
                    self._become_ready(booted=is_boot)
        finally:
            self._is_answering = False

    def _begin_boot(self, boot: Call) -> None:
        """Some firmware drops a call that comes before the reply, and then boots again."""
        self._has_booted, station = True, self.station
        self._calls.set_open(is_open=False)
        if (spoken := version_of_boot(boot, station.version)) != station.version:
            advice = f"csms charger set --ocpp-version {spoken}"
            station.note_repair(
                "wrong-version", f"it agreed on {station.version} but speaks {spoken}; pin it with {advice}"
            )
            station.version = spoken

    async def _answer(self, call: Call) -> None:
        station, adapter = self.station, ADAPTERS[self.station.version]
        try:
            handler = adapter.handlers.get(call.action)
            if handler is None:
                known = call.action in adapter.schemas.actions
                raise OcppError(
                    ErrorCode.UNSUPPORTED_ACTION if known else ErrorCode.UNKNOWN_ACTION, "this action is not served"
                )
            payload = adapter.schemas.validate_or_repair(call.action, "Request", call.payload, station.note_repair)
            station.call_was_valid = payload is call.payload
            self._send(messages.write_result(call.id, await handler(station, payload)))
        except Exception as error:
            self._on_failure(call.id, call.action, error)

    def _on_failure(self, call_id: str, action: str, error: Exception) -> None:
        if isinstance(error, OcppError):
            self._send_error(OutgoingCallError(call_id, error.code, str(error)), action)
        elif isinstance(error, OUTAGE):
            # A charger gives a message up after a few errors, but keeps it for as long as it is offline.
            self.close("the database is not available", CloseCode.TRY_AGAIN_LATER)
        else:
            logs.exception("a message could not be handled", error, charger=self.station.ocpp_id, action=action)
            self._send_error(OutgoingCallError(call_id, ErrorCode.INTERNAL, "see the server's log"), action)

    def _send_error(self, error: OutgoingCallError, action: str = "a frame") -> None:
        cause = f"{action[:50]}: {error.code}: {error.description}"
        logs.warning("frame refused", charger=self.station.ocpp_id, cause=cause)
        self.station.note_repair("refused-frame", cause)
        self.station.keep_frame = True
        self._send(messages.write_error(error, self.station.version))
