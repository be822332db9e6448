"""One charger's connection: the loop that reads its frames and answers its calls."""

import asyncio
import functools
from collections.abc import Callable

from websockets.frames import CloseCode

from csms.common import logs
from csms.common.messages import Message
from csms.db.pool import OUTAGE
from csms.fleet.commands import CommandOutcome, CommandResult
from csms.fleet.dispatch import COMMANDS, CommandRequest
from csms.fleet.status import ConnectionRecord
from csms.fleet.topics import CHARGER_CHANGED, CHARGER_READY, DISCONNECT_WANTED, STATUS_WANTED, ChargerReady
from csms.gateway.adapters.registry import ADAPTERS, normalize_action, version_of_boot
from csms.gateway.adapters.station import Station
from csms.gateway.command_executor import CommandExecutor
from csms.gateway.rpc import messages
from csms.gateway.rpc.call_queue import CallQueue
from csms.gateway.rpc.message_log import LogEntry, MessageLog, as_logged_frame
from csms.gateway.rpc.messages import Call, ErrorCode, OcppError, OutgoingCallError, Reply
from csms.gateway.transport.keepalive import Keepalive
from csms.gateway.transport.websocket import WebSocket

# A charger that only reconnects sends no boot, and perhaps nothing at all.
_BOOT_GRACE_SECONDS = 2
# Some firmware stops answering until it reconnects.
_MAX_TIMEOUTS = 3
_OnClosed = Callable[["Connection"], None]


class Connection:
    """The OCPP-J conversation with one charger.

    Replies to our calls are taken as they come. The charger's own calls are answered one at a time, in order.
    """

    __slots__ = (
        "_calls", "_executor", "_grace_timer", "_has_booted", "_inbox", "_is_answering", "_is_ready", "_log",
        "_notify_closed", "_socket", "_unsubscribers", "keepalive", "on_frame", "station",
    )  # fmt: skip

    def __init__(
        self, socket: WebSocket, station: Station, log: MessageLog, record: ConnectionRecord, notify_closed: _OnClosed
    ) -> None:
        self._socket, self.station, self._log, self._notify_closed = socket, station, log, notify_closed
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
            bus.subscribe(DISCONNECT_WANTED, self.close, key=station.id),
        ]
        socket.listen(self)

    def close(self, reason: str, code: CloseCode = CloseCode.NORMAL_CLOSURE) -> None:
        """Close the connection. The charger will send again whatever we have not answered."""
        logs.info("closing a connection", charger=self.station.ocpp_id, reason=reason)
        self._inbox.clear()
        self._calls.close()
        self._socket.close(code, reason)

    def on_message(self, message: bytes) -> None:
        """Handle one WebSocket message from the charger."""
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
            # On 2.1, the types 5 (CALLRESULTERROR) and 6 (SEND) are valid, and need no answer.
            if message.strip() and not (station.version == "2.1" and message.lstrip(b" [")[:1] in b"56"):
                station.note_repair("unreadable-frame", Message("repair-frame-ignored"))
        elif action := self._calls.awaited_action(frame.id):
            self._calls.finish(self._read_reply(frame, action))
        else:
            station.note_repair("late-reply", Message("repair-late-reply"))
        if station.keep_frame:
            self._keep_frame(entry)

    def on_close(self) -> None:
        """Fail the calls that still wait, and stop taking commands."""
        self._inbox.clear()
        self._calls.close()
        self._grace_timer.cancel()
        while self._unsubscribers:
            self._unsubscribers.pop()()
        self._notify_closed(self)

    def _send(self, message: bytes) -> bool:
        if sent := self._socket.send(message):
            self._log.add(self.station.id, message, ours=True)
        return sent

    def _read_reply(self, reply: Reply, action: str) -> CommandResult:
        """Turn the charger's reply to one of our calls into a result. On 2.1, an invalid reply is told so."""
        station = self.station
        if isinstance(reply, messages.CallError):
            # After an internal error we cannot tell how far the charger got.
            is_unsure = reply.code in ("InternalError", "GenericError")
            outcome = CommandOutcome.UNANSWERED if is_unsure else CommandOutcome.REFUSED
            reason = Message("charger-answered-error", action=action, error=f"{reply.code} {reply.description}".strip())
            return CommandResult(outcome, reason, error_code=reply.code)
        try:
            if isinstance(reply, messages.MalformedReply):
                raise OcppError(ErrorCode.FORMAT, "the frame cannot be read")
            schemas = ADAPTERS[station.version].schemas
            payload = schemas.validate_or_repair(action, "Response", reply.payload, station.note_repair)
        except OcppError as error:
            detail = str(error)
            station.note_repair("unreadable-frame", Message("repair-invalid-reply", action=action, error=detail))
            if station.version == "2.1" and (isinstance(reply, messages.CallResult) or reply.is_result):
                self._send(messages.write_result_error(OutgoingCallError(reply.id, error.code, detail)))
            reason = Message("charger-invalid-reply", action=action, error=detail)
            return CommandResult(CommandOutcome.UNANSWERED, reason)
        return CommandResult(CommandOutcome.ACCEPTED, payload=payload)

    def _keep_frame(self, entry: LogEntry) -> None:
        """Store a faulty frame in the fault log, so that it outlasts a restart."""
        self.station.keep_frame = False
        self.station.fault_log.record_frame(self.station.id, as_logged_frame(entry))

    async def _execute(self, request: CommandRequest) -> CommandResult:
        result = await self._executor.execute(request)
        if self._calls.timeouts >= _MAX_TIMEOUTS:
            self._calls.timeouts = 0
            self.station.fault_log.record_repair(self.station.id, "stops-answering", Message("repair-stops-answering"))
            self.close(f"it has not answered {_MAX_TIMEOUTS} calls in a row")
        return result

    def _become_ready(self, *, booted: bool) -> None:
        """Release our queued calls, and announce that the charger takes commands."""
        self._is_ready = True
        self._calls.set_open(is_open=True)
        self.station.services.bus.publish(CHARGER_CHANGED, None, key=self.station.id)
        self.station.services.bus.publish(CHARGER_READY, ChargerReady(self.station.id, booted))

    def _on_grace_over(self) -> None:
        """Treat a charger that has sent no BootNotification as one that has only reconnected."""
        if self._has_booted:
            return
        if not self._is_ready:
            self._become_ready(booted=False)
        if not self.station.has_sent_status:
            self.station.services.bus.publish(STATUS_WANTED, self.station.id)

    def _try_fast_path(self, call: Call) -> bool:
        """Store a call that holds only meter values without starting a task. Return False for any other call."""
        station, adapter = self.station, ADAPTERS[self.station.version]
        fast_path = adapter.fast_paths.get(call.action)
        if not (fast_path and self._is_ready and adapter.schemas.is_valid_request(call.action, call.payload)):
            return False
        try:
            session, readings = fast_path(station, call.payload) or (None, None)
            if session is None or not readings:
                return False
            on_stored = functools.partial(self._on_stored, call.id, call.action)
            station.recorder.submit_readings(session, readings, on_stored)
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
        """Hold our calls back, and detect a charger that speaks another version than it agreed on.

        Some firmware drops a call that comes before the reply to its boot, and then boots again.
        """
        self._has_booted, station = True, self.station
        self._calls.set_open(is_open=False)
        if (spoken := version_of_boot(boot, station.version)) != station.version:
            station.note_repair("wrong-version", Message("repair-wrong-version", agreed=station.version, spoken=spoken))
            station.version = spoken

    async def _answer(self, call: Call) -> None:
        station, adapter = self.station, ADAPTERS[self.station.version]
        try:
            if (handler := adapter.handlers.get(call.action)) is None:
                is_known = call.action in adapter.schemas.actions
                code = ErrorCode.UNSUPPORTED_ACTION if is_known else ErrorCode.UNKNOWN_ACTION
                raise OcppError(code, "this action is not served")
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

    def _send_error(self, error: OutgoingCallError, action: str | None = None) -> None:
        detail = f"{error.code}: {error.description}"
        reason = Message("repair-refused-frame", error=detail) if action is None else f"{action[:50]}: {detail}"
        logs.warning("frame refused", charger=self.station.ocpp_id, cause=str(reason))
        self.station.note_repair("refused-frame", reason)
        self.station.keep_frame = True
        self._send(messages.write_error(error, self.station.version))
