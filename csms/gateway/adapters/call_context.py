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
        self, outcome: CommandOutcome, problem: Message | str, error_code: str = "", reason_code: str = ""
    ) -> None:
        self.result = CommandResult(outcome, problem, {}, error_code, reason_code)

    @property
    def is_refusal(self) -> bool:
        return self.result.outcome is CommandOutcome.REFUSED

    @property
    def is_unsupported(self) -> bool:
        """The charger has no such action or key, whether it says so in a status or in an error."""
        return self.is_refusal and self.result.error_code in _UNSUPPORTED


class CallContext:
    def __init__(
        self, station: Station, schemas: Schemas, calls: CallQueue, request: CommandRequest, slot: Hashable | None
    ) -> None:
        self.station, self._schemas, self._calls, self._request, self._slot = station, schemas, calls, request, slot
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
            self._schemas.validate_outgoing(action, payload)
        except OcppError as error:
            raise CommandFailed(
                CommandOutcome.NOT_SENT, f"speaks OCPP {self.version}, where this {action} is not valid: {error}"
            ) from None
        command, deadline = self._request
        urgent = isinstance(command, SetLimit) and command.lowers
        result = await self._calls.call(action, payload, deadline, urgent=urgent, slot=self._slot)
        if result.outcome is not CommandOutcome.ACCEPTED:
            raise CommandFailed(result.outcome, result.cause, result.error_code)
        return result.payload

    async def call(self, action: str, payload: Payload, *also_accepted: str) -> Payload:
        """Fields that are None are left out, and a status other than Accepted ends the command."""
        reply = await self.ask(action, _drop_nones(payload))
        require_status(action, reply.get("status", "Accepted"), also_accepted, reply.get("statusInfo"))
        return reply

    async def call_if_supported(self, action: str, payload: Payload) -> Payload | None:
        try:
            return await self.call(action, payload)
        except CommandFailed as failure:
            if not failure.is_unsupported:
                raise
            return None

    async def report(self, action: str, payload: Payload, empty: str) -> list[Payload]:
        """All the parts of a report. `empty` is the status that says there will be none."""
        request_id = secrets.randbelow(2**31)
        report = self.station.reports[request_id] = MultipartReport()
        try:
            if (await self.call(action, {"requestId": request_id, **payload}, empty))["status"] == empty:
                return []
            await self.station.services.clock.wait(report.complete, (self._request.deadline - self.now).total_seconds())
        finally:
            del self.station.reports[request_id]
        if not report.complete.is_set():
            raise CommandFailed(CommandOutcome.UNANSWERED, f"accepted {action}, but did not finish its report")
        return report.items


def require_status(action: str, status: str, also_accepted: tuple[str, ...], info: Payload | None) -> None:
    if status != "Accepted" and status not in also_accepted:
        raise CommandFailed(
            CommandOutcome.REFUSED,
            f"answered {action} with {status}" + (f" ({info['reasonCode']})" if info else ""),
            status,
            info["reasonCode"] if info else "",
        )


def _drop_nones(payload: Payload) -> Payload:
    return {name: _cleaned(value) for name, value in payload.items() if value is not None}


def _cleaned(value: object) -> object:
    if isinstance(value, list):
        return [*map(_cleaned, value)]
    return _drop_nones(value) if isinstance(value, dict) else value
