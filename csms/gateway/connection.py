"""One charger's connection: the frame loop."""

import asyncio
from collections.abc import Callable

from websockets.frames import CloseCode

from csms import logs
from csms.fleet.commands import COMMANDS, Answer, Outcome
from csms.fleet.signals import CHARGER_CHANGED, CHARGER_SHUT_OUT
from csms.gateway import frames
from csms.gateway.adapter import Adapter, Station
from csms.gateway.calls import Calls
from csms.gateway.commands import Commands
from csms.gateway.frames import Call, Code, Error, Fault, GarbledReply, Objection, Result
from csms.gateway.websocket import WebSocket
from csms.store.database import OUTAGE
from csms.tasks import Tasks
from csms.throttle import Allowance

FRAMES_A_SECOND, FRAMES_IN_A_BURST = 50, 100

_MOST_UNANSWERED = 16
# A charger that only reconnects sends no boot, and perhaps nothing at all.
_BOOT_GRACE_SECONDS = 2


class Connection:
    """Replies to our calls are taken as they come. The charger's calls are answered in order, in a task."""

    __slots__ = (
        "_adapter", "_allowance", "_answering", "_calls", "_grace", "_inbox", "_leave", "_loop", "_on_closed",
        "_paused", "_socket", "_tasks", "silent_rounds", "station",
    )  # fmt: skip

    def __init__(
        self,
        socket: WebSocket,
        station: Station,
        adapter: Adapter,
        tasks: Tasks,
        on_closed: Callable[["Connection"], None],
    ) -> None:
        self._socket, self.station, self._adapter = socket, station, adapter
        self._tasks, self._on_closed, self._loop = tasks, on_closed, asyncio.get_running_loop()
        self._inbox: list[Call] = []
        self._answering: asyncio.Task[None] | None = None
        self._allowance, self._paused = Allowance(FRAMES_A_SECOND, FRAMES_IN_A_BURST), False
        self.silent_rounds = 0
        bus, clock = station.services.bus, station.services.clock
        self._calls = Calls(socket.send, clock)
        self._grace: asyncio.TimerHandle | None = self._loop.call_later(_BOOT_GRACE_SECONDS, self._ready)
        self._leave = [
            bus.serve(COMMANDS, Commands(adapter, self._calls, clock).carry_out, key=station.id),
            bus.subscribe(CHARGER_SHUT_OUT, self.close, key=station.id),
        ]
        socket.listen(self)

    def close(self, reason: str, code: CloseCode = CloseCode.NORMAL_CLOSURE) -> None:
        """What it has sent and we have not answered, it will send again."""
        logs.info("closing a connection", charger=self.station.ocpp_id, reason=reason)
        self._inbox.clear()
        self._calls.close()
        self._socket.close(code, reason)

    def ping(self) -> None:
        self._socket.ping()

    def heard(self) -> None:
        self.silent_rounds = 0
        tick = self._loop.time()
        self._allowance.spend(tick)
        if not self._paused and (len(self._inbox) >= _MOST_UNANSWERED or self._allowance.seconds_until_free(tick)):
            self._regulate()

    def received(self, message: bytes) -> None:
        frame = frames.read_frame(message, self._adapter.version)
        if isinstance(frame, Call):
            self._inbox.append(frame)
            if self._answering is None:
                self._answering = self._tasks.spawn(self._answer_all())
        elif isinstance(frame, Objection):
            self._object(frame)
        elif frame and (action := self._calls.awaited_action(frame.id)):
            self._calls.finish(self._read_reply(frame, action))

    def closed(self) -> None:
        self._inbox.clear()
        self._calls.close()
        if self._grace:
            self._grace.cancel()
        while self._leave:
            self._leave.pop()()
        self._on_closed(self)

    def _regulate(self) -> None:
        """Stop reading from a charger that floods, so that it slows nobody else. Nothing that it sent is dropped."""
        wait = self._allowance.seconds_until_free(self._loop.time())
        self._paused = wait > 0 or len(self._inbox) >= _MOST_UNANSWERED
        self._socket.set_reading(reading=not self._paused)
        if self._paused:
            self._loop.call_later(max(wait, 1 / FRAMES_A_SECOND), self._regulate)

    def _ready(self) -> None:
        if self._grace:
            self._grace.cancel()
            self._grace = None
        self._calls.set_open(is_open=True)
        self.station.services.bus.publish(CHARGER_CHANGED, None, key=self.station.id)

    async def _answer_all(self) -> None:
        try:
            while self._inbox:
                call = self._inbox.pop(0)
                is_boot = call.action == "BootNotification"
                if is_boot:
                    self._calls.set_open(is_open=False)
                await self._answer(call)
                if is_boot or self._grace:
                    self._ready()
        finally:
            self._answering = None

    async def _answer(self, call: Call) -> None:
        try:
            handler = self._adapter.handlers.get(call.action)
            if handler is None:
                known = call.action in self._adapter.schemas.actions
                raise Fault(Code.UNSUPPORTED_ACTION if known else Code.UNKNOWN_ACTION, "this action is not served")
            self._adapter.schemas.check(call.action, "Request", call.payload, ours=False)
            self._socket.send(frames.write_result(call.id, await handler(self.station, call.payload)))
        except Fault as fault:
            self._object(Objection(call.id, fault.code, str(fault)), call.action)
        except OUTAGE:
            # A charger gives a message up after a few errors, but keeps it for as long as it is offline.
            self.close("the database is not available", CloseCode.TRY_AGAIN_LATER)
        except Exception:
            logs.exception("a message could not be handled", charger=self.station.ocpp_id, action=call.action)
            self._object(Objection(call.id, Code.INTERNAL, "see the server's log"), call.action)

    def _object(self, objection: Objection, action: str | None = None) -> None:
        logs.warning(
            "frame refused",
            charger=self.station.ocpp_id,
            action=action and action[:50],
            code=objection.code,
            cause=objection.description,
        )
        self._socket.send(frames.write_error(objection, self._adapter.version))

    def _read_reply(self, reply: Result | Error | GarbledReply, action: str) -> Answer:
        if isinstance(reply, Error):
            # After an internal error we cannot tell how far the charger got.
            outcome = Outcome.UNANSWERED if reply.code in ("InternalError", "GenericError") else Outcome.REFUSED
            return Answer(outcome, f"answered {action} with the error {reply.code} {reply.description}".strip())
        try:
            if isinstance(reply, GarbledReply):
                raise Fault(Code.FORMAT, "the frame cannot be read")
            self._adapter.schemas.check(action, "Response", reply.payload, ours=False)
        except Fault as fault:
            if self._adapter.version == "2.1" and (isinstance(reply, Result) or reply.is_result):
                self._socket.send(frames.write_result_error(Objection(reply.id, fault.code, str(fault))))
            return Answer(Outcome.UNANSWERED, f"gave an invalid reply to {action}: {fault}")
        return Answer(Outcome.ACCEPTED, payload=reply.payload)
