"""The queue of our calls to one charger."""

import asyncio
import uuid
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from datetime import datetime

from csms.common.clock import Clock
from csms.common.messages import Message
from csms.fleet.commands import OFFLINE, SUPERSEDED, CommandOutcome, CommandResult
from csms.gateway.rpc.messages import Call, Payload, write_call

MAX_QUEUED = 200  # a default and a running limit for every EVSE, and room to spare
_MAX_URGENT_WAIT_SECONDS = 2.5  # the longest that a call which is not a limit may keep an urgent one waiting


@dataclass(slots=True, eq=False)
class _PendingCall:
    call: Call
    urgent: bool
    slot: Hashable | None
    result: CommandResult | None = None
    done: asyncio.Event = field(default_factory=asyncio.Event)

    def finish(self, result: CommandResult) -> None:
        self.result = result
        self.done.set()


class CallQueue:
    """Sends calls one at a time, as OCPP-J requires, and keeps a bounded queue behind the one in flight."""

    __slots__ = ("_clock", "_closed", "_in_flight", "_open", "_queue", "_send", "timeouts")

    def __init__(self, send: Callable[[bytes], bool], clock: Clock) -> None:
        self._send, self._clock = send, clock
        self._queue: list[_PendingCall] = []
        self._in_flight: _PendingCall | None = None
        self._open = self._closed = False
        self.timeouts = 0  # in a row

    async def call(
        self, action: str, payload: Payload, deadline: datetime, *, urgent: bool = False, slot: Hashable | None = None
    ) -> CommandResult:
        """Send a call when its turn comes, and return the result by the deadline.

        An urgent call goes ahead of all that are not. A call replaces a queued one for the same `slot`.
        """
        seconds = (deadline - self._clock.now()).total_seconds()
        for replaced in [queued for queued in self._queue if slot is not None and queued.slot == slot]:
            self._queue.remove(replaced)
            replaced.finish(SUPERSEDED)
        if self._closed:
            return OFFLINE
        if seconds <= 0:
            return CommandResult(CommandOutcome.NOT_SENT, Message("charger-not-asked-in-time"))
        if len(self._queue) >= MAX_QUEUED and not urgent:
            return CommandResult(CommandOutcome.NOT_SENT, Message("charger-queue-full", calls=MAX_QUEUED))
        pending = _PendingCall(Call(str(uuid.uuid4()), action, payload), urgent, slot)
        self._queue.insert(sum(queued.urgent for queued in self._queue) if urgent else len(self._queue), pending)
        self._send_next()
        try:
            if urgent and (ahead := self._in_flight) and ahead.slot is None and seconds > _MAX_URGENT_WAIT_SECONDS:
                await self._clock.wait(ahead.done, _MAX_URGENT_WAIT_SECONDS)
                if self._in_flight is ahead:
                    self._give_up(Message("charger-call-displaced", action=ahead.call.action))
            await self._clock.wait(pending.done, (deadline - self._clock.now()).total_seconds())
        finally:
            if pending is self._in_flight:
                self.timeouts += 1
                self._give_up(Message("charger-call-timed-out", action=action, seconds=round(seconds)))
            elif pending.result is None:
                self._queue.remove(pending)
        return pending.result or CommandResult(CommandOutcome.NOT_SENT, Message("charger-busy"))

    def awaited_action(self, frame_id: str) -> str | None:
        """Return the action that a reply answers, or None if it is late or stray. Any reply resets `timeouts`."""
        self.timeouts = 0
        return self._in_flight.call.action if self._in_flight and self._in_flight.call.id == frame_id else None

    def finish(self, result: CommandResult) -> None:
        """End the call in flight with this result, and send the next."""
        if self._in_flight:
            self._in_flight.finish(result)
            self._in_flight = None
            self._send_next()

    def set_open(self, *, is_open: bool) -> None:
        """Release the queued calls, or hold them back, as while a charger boots."""
        self._open = is_open
        self._send_next()

    def close(self) -> None:
        """Fail every call, now and later, because the connection has ended."""
        self._closed, self._send = True, lambda _: False  # so that the connection is freed at once
        while self._queue:
            self._queue.pop().finish(OFFLINE)
        self._give_up(Message("charger-connection-lost"))

    def _give_up(self, reason: Message) -> None:
        self.finish(CommandResult(CommandOutcome.UNANSWERED, reason))

    def _send_next(self) -> None:
        if self._open and self._queue and not self._in_flight and self._send(write_call(self._queue[0].call)):
            self._in_flight = self._queue.pop(0)
