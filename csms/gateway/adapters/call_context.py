"""What an adapter carries out one command with."""

import secrets
from collections.abc import Hashable
from datetime import datetime

from csms.common.messages import Message
from csms.fleet.commands import CommandOutcome, CommandResult, SetLimit
from csms.fleet.dispatch import CommandRequest
from csms.gateway.adapters.station import MultipartReport, Station
from csms.gateway.rpc.call_queue import CallQueue
from csms.gateway.rpc.messages import OcppError, Payload
from csms.gateway.rpc.schemas import Schemas

_UNSUPPORTED = "NotSupported", "NotImplemented", "UnknownComponent", "UnknownVariable"


class CommandFailed(Exception):
    """The command ends here."""

    def __init__(
        self, outcome: CommandOutcome, cause: Message | str, error_code: str = "", reason_code: str = ""
    ) -> None:
        self.answer = CommandResult(outcome, cause, {}, error_code, reason_code)

    @property
    def is_refusal(self) -> bool:
        return self.answer.outcome is CommandOutcome.REFUSED

    @property
    def is_unsupported(self) -> bool:
        """The charger has no such action or key, whether it says so in a status or in an error."""
        return self.is_refusal and self.answer.error_code in _UNSUPPORTED


class CallContext:
    def __init__(
        self, station: Station, schemas: Schemas, calls: CallQueue, order: CommandRequest, slot: Hashable | None
    ) -> None:
        self.station, self._schemas, self._calls, self._order, self._slot = station, schemas, calls, order, slot
        self.version = station.version

    @property
    def now(self) -> datetime:
        return self.station.services.clock.now()

    def url(self, location: str) -> str:
        """A path is on the address at which this charger reaches us, since no other is known to work for it."""
        return self.station.route.base_url + location if location.startswith("/") else location

    def unsupported(self, what: str) -> CommandFailed:
        return CommandFailed(CommandOutcome.NOT_SENT, f"speaks OCPP {self.version}, which has no {what}")

    async def ask(self, action: str, payload: Payload) -> Payload:
        """The reply, whatever its status."""
        try:
            self._schemas.check_ours(action, payload)
        except OcppError as fault:
            raise CommandFailed(
                CommandOutcome.NOT_SENT, f"speaks OCPP {self.version}, where this {action} is not valid: {fault}"
            ) from None
        command, deadline = self._order
        urgent = isinstance(command, SetLimit) and command.lowers
        answer = await self._calls.call(action, payload, deadline, urgent=urgent, slot=self._slot)
        if answer.outcome is not CommandOutcome.ACCEPTED:
            raise CommandFailed(answer.outcome, answer.cause, answer.error_code)
        return answer.payload

    async def call(self, action: str, payload: Payload, *also_good: str) -> Payload:
        """Fields that are None are left out, and a status other than Accepted ends the command."""
        reply = await self.ask(action, _without_nones(payload))
        require_status(action, reply.get("status", "Accepted"), also_good, reply.get("statusInfo"))
        return reply

    async def call_if_supported(self, action: str, payload: Payload) -> Payload | None:
        try:
            return await self.call(action, payload)
        except CommandFailed as declined:
            if not declined.is_unsupported:
                raise
            return None

    async def report(self, action: str, payload: Payload, empty: str) -> list[Payload]:
        """All the parts of a report. `empty` is the status that says there will be none."""
        request_id = secrets.randbelow(2**31)
        report = self.station.reports[request_id] = MultipartReport()
        try:
            if (await self.call(action, {"requestId": request_id, **payload}, empty))["status"] == empty:
                return []
            await self.station.services.clock.wait(report.whole, (self._order.deadline - self.now).total_seconds())
        finally:
            del self.station.reports[request_id]
        if not report.whole.is_set():
            raise CommandFailed(CommandOutcome.UNANSWERED, f"accepted {action}, but did not finish its report")
        return report.items


def require_status(action: str, status: str, also_good: tuple[str, ...], info: Payload | None) -> None:
    if status != "Accepted" and status not in also_good:
        raise CommandFailed(
            CommandOutcome.REFUSED,
            f"answered {action} with {status}" + (f" ({info['reasonCode']})" if info else ""),
            status,
            info["reasonCode"] if info else "",
        )


def _without_nones(payload: Payload) -> Payload:
    return {name: _cleaned(value) for name, value in payload.items() if value is not None}


def _cleaned(value: object) -> object:
    if isinstance(value, list):
        return [*map(_cleaned, value)]
    return _without_nones(value) if isinstance(value, dict) else value
