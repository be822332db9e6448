"""Carrying out the fleet's commands on one connection."""

from csms.clock import Clock
from csms.fleet.commands import Answer, Order, Outcome, RawCall, SetLimit
from csms.gateway.adapter import Adapter, Request
from csms.gateway.calls import Calls
from csms.gateway.frames import Fault

_CHANGE_LIMITS = {"SetChargingProfile", "ClearChargingProfile", "UsePriorityCharging", "UpdateDynamicSchedule"}

_Slot = tuple[int, int, bool]


class Commands:
    __slots__ = ("_adapter", "_calls", "_clock", "_newest")

    def __init__(self, adapter: Adapter, calls: Calls, clock: Clock) -> None:
        self._adapter, self._calls, self._clock = adapter, calls, clock
        self._newest: dict[_Slot, tuple[int, int]] = {}

    async def carry_out(self, order: Order) -> Answer:
        command, slot = order.command, None
        if isinstance(command, RawCall):
            if not command.may_change_limits and (
                command.action in _CHANGE_LIMITS or "chargingProfile" in command.payload
            ):
                return Answer(Outcome.NOT_SENT, "is on a managed site, where only the site's controller sets limits")
            return await self._call(Request(command.action, command.payload, ()), order, None)
        if isinstance(command, SetLimit):
            slot = command.site_id, command.evse_number, command.transaction_id is None
            if command.sequence < self._newest.get(slot, command.sequence):
                return Answer(Outcome.NOT_SENT, "has a newer order")
            self._newest[slot] = command.sequence
        try:
            requests = self._adapter.requests(command, self._clock.now())
        except ValueError:
            return Answer(Outcome.NOT_SENT, "began that transaction under another OCPP version")
        for request in requests:
            answer = await self._call(request, order, slot)
            if answer.outcome is not Outcome.ACCEPTED:
                break
        return answer

    async def _call(self, request: Request, order: Order, slot: _Slot | None) -> Answer:
        action, payload, good_statuses = request
        try:
            self._adapter.schemas.check(action, "Request", payload, ours=True)
        except Fault as fault:
            return Answer(
                Outcome.NOT_SENT, f"speaks OCPP {self._adapter.version}, where this {action} is not valid: {fault}"
            )
        urgent = isinstance(order.command, SetLimit) and order.command.lowers
        answer = await self._calls.call(action, payload, order.deadline, urgent=urgent, slot=slot)
        if answer.outcome is Outcome.ACCEPTED and good_statuses and answer.payload["status"] not in good_statuses:
            return Answer(Outcome.REFUSED, f"answered {action} with {answer.payload['status']}", answer.payload)
        return answer
