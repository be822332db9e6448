"""One charger's connection: the frame loop."""

import asyncio
import functools
from collections.abc import Callable

from websockets.frames import CloseCode

from csms.common import logs
from csms.db.pool import OUTAGE
from csms.fleet.commands import CommandResult
from csms.fleet.dispatch import COMMANDS, CommandRequest
from csms.fleet.status import Connected
from csms.fleet.topics import CHARGER_CHANGED, CHARGER_READY, CHARGER_SHUT_OUT, STATUS_WANTED, Ready
from csms.gateway.adapters.registry import ADAPTERS, respelt, version_of_boot
from csms.gateway.adapters.station import Station
from csms.gateway.command_executor import CommandExecutor
from csms.gateway.replies import read_reply
from csms.gateway.rpc import messages
from csms.gateway.rpc.call_queue import CallQueue
from csms.gateway.rpc.message_log import Entry, MessageLog, shown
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
        "_booted", "_calls", "_commands", "_grace", "_inbox", "_is_answering", "_is_ready", "_leave", "_log",
        "_on_closed", "_socket", "heard", "pulse", "station",
    )  # fmt: skip

    def __init__(
        self,
        socket: WebSocket,
        station: Station,
        log: MessageLog,
        stored: Connected,
        on_closed: Callable[["Connection"], None],
    ) -> None:
        self._socket, self.station, self._log, self._on_closed = socket, station, log, on_closed
        self._inbox: list[tuple[Call, Entry]] = []
        self._is_answering = self._is_ready = self._booted = False
        self.pulse = Keepalive(socket, self._inbox, pings=station.quirks.pings)
        self.heard = self.pulse.heard
        self._calls = CallQueue(self._send, station.services.clock)
        self._commands = CommandExecutor(station, self._calls, stored.site_id, stored.lease or 0)
        self._grace = asyncio.get_running_loop().call_later(_BOOT_GRACE_SECONDS, self._grace_over)
        bus = station.services.bus
        self._leave = [
            bus.serve(COMMANDS, self._carry_out, key=station.id),
            bus.subscribe(CHARGER_SHUT_OUT, self.close, key=station.id),
        ]
        socket.listen(self)

    def close(self, reason: str, code: CloseCode = CloseCode.NORMAL_CLOSURE) -> None:
        """What it has sent and we have not answered, it will send again."""
        logs.info("closing a connection", charger=self.station.ocpp_id, reason=reason)
        self._inbox.clear()
        self._calls.close()
        self._socket.close(code, reason)

    def received(self, message: bytes) -> None:
        station = self.station
        entry = self._log.add(station.id, message, ours=False)
        frame = messages.read_frame(message, station.version, station.repaired)
        if isinstance(frame, Call):
            if self._is_answering or not self._took_shortcut(frame):
                self._inbox.append((frame, entry))
                self._begin_answering()
        elif isinstance(frame, OutgoingCallError):
            self._object(frame)
        elif frame is None:
            if message.strip() and not (station.version == "2.1" and message.lstrip(b" [")[:1] in b"56"):
                station.repaired("unreadable-frame", "it was ignored")
        elif action := self._calls.awaited_action(frame.id):
            self._calls.finish(read_reply(station, frame, action, self._send))
        else:
            station.repaired("late-reply", "it matches no call that is waiting")
        if station.frame_is_evidence:
            self._keep(entry)

    def closed(self) -> None:
        self._inbox.clear()
        self._calls.close()
        self._grace.cancel()
        while self._leave:
            self._leave.pop()()
        self._on_closed(self)

    def _send(self, message: bytes) -> bool:
        if sent := self._socket.send(message):
            self._log.add(self.station.id, message, ours=True)
        return sent

    def _keep(self, entry: Entry) -> None:
        self.station.frame_is_evidence = False
        self.station.journal.faulty_frame(self.station.id, shown(entry))

    async def _carry_out(self, order: CommandRequest) -> CommandResult:
        answer = await self._commands.carry_out(order)
        if self._calls.timeouts >= _MAX_TIMEOUTS:
            self._calls.timeouts = 0
            self.station.journal.repaired(
                self.station.id, "stops-answering", "its connection was closed, for a fresh start"
            )
            self.close(f"it has not answered {_MAX_TIMEOUTS} calls in a row")
        return answer

    def _ready(self, *, booted: bool) -> None:
        self._is_ready = True
        self._calls.set_open(is_open=True)
        self.station.services.bus.publish(CHARGER_CHANGED, None, key=self.station.id)
        self.station.services.bus.publish(CHARGER_READY, Ready(self.station.id, booted))

    def _grace_over(self) -> None:
        if self._booted:
            return
        if not self._is_ready:
            self._ready(booted=False)
        if not self.station.has_sent_status:
            self.station.services.bus.publish(STATUS_WANTED, self.station.id)

    def _took_shortcut(self, call: Call) -> bool:
        """It spares nearly every reading the cost of a task."""
        station, adapter = self.station, ADAPTERS[self.station.version]
        shortcut = adapter.shortcuts.get(call.action)
        if not (shortcut and self._is_ready and adapter.schemas.fits(call.action, call.payload)):
            return False
        try:
            if not ((found := shortcut(station, call.payload)) and found[1]):
                return False
            station.recorder.measure_running(*found, functools.partial(self._stored, call.id, call.action))
        except Exception as error:
            self._failed(call.id, call.action, error)
        else:
            self._is_answering = True
        return True

    def _stored(self, call_id: str, action: str, failure: Exception | None) -> None:
        self._is_answering = False
        if failure:
            self._failed(call_id, action, failure)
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
                    call = respelt(call, self.station)
                if is_boot := call.action == "BootNotification":
                    self._begin_boot(call)
                await self._answer(call)
                if self.station.frame_is_evidence:
                    self._keep(entry)
                if is_boot or not self._is_ready:
                    self._ready(booted=is_boot)
        finally:
            self._is_answering = False

    def _begin_boot(self, boot: Call) -> None:
        """Some firmware drops a call that comes before the reply, and then boots again."""
        self._booted, station = True, self.station
        self._calls.set_open(is_open=False)
        if (spoken := version_of_boot(boot, station.version)) != station.version:
            advice = f"csms charger set --ocpp-version {spoken}"
            station.repaired(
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
            payload = adapter.schemas.conformed(call.action, "Request", call.payload, station.repaired)
            station.fitted_schema = payload is call.payload
            self._send(messages.write_result(call.id, await handler(station, payload)))
        except Exception as error:
            self._failed(call.id, call.action, error)

    def _failed(self, call_id: str, action: str, error: Exception) -> None:
        if isinstance(error, OcppError):
            self._object(OutgoingCallError(call_id, error.code, str(error)), action)
        elif isinstance(error, OUTAGE):
            # A charger gives a message up after a few errors, but keeps it for as long as it is offline.
            self.close("the database is not available", CloseCode.TRY_AGAIN_LATER)
        else:
            logs.exception("a message could not be handled", error, charger=self.station.ocpp_id, action=action)
            self._object(OutgoingCallError(call_id, ErrorCode.INTERNAL, "see the server's log"), action)

    def _object(self, objection: OutgoingCallError, action: str = "a frame") -> None:
        cause = f"{action[:50]}: {objection.code}: {objection.description}"
        logs.warning("frame refused", charger=self.station.ocpp_id, cause=cause)
        self.station.repaired("refused-frame", cause)
        self.station.frame_is_evidence = True
        self._send(messages.write_error(objection, self.station.version))
