"""Making the OCPP calls for one command."""

import secrets
from collections.abc import Hashable
from datetime import datetime
from typing import Any

from csms.common.messages import Message
from csms.fleet.commands import CommandOutcome, CommandResult, SetLimit
from csms.fleet.dispatch import CommandRequest
from csms.gateway.adapters.station import MultipartReport, Station
from csms.gateway.rpc.call_queue import CallQueue
from csms.gateway.rpc.messages import OcppError, Payload
from csms.gateway.rpc.schemas import Schemas

_UNSUPPORTED = "NotSupported", "NotImplemented", "UnknownComponent", "UnknownVariable"


class CommandFailed(Exception):
    """Ends a command with a result other than accepted. The reason completes "the charger ...".

    `codes` are the result's `error_code` and `reason_code`, where the charger gave them.
    """

    def __init__(self, outcome: CommandOutcome, reason: Message | None, *codes: str) -> None:
        self.result = CommandResult(outcome, reason, {}, *codes)

    @property
    def is_refusal(self) -> bool:
        """Whether the charger answered, and said no."""
        return self.result.outcome is CommandOutcome.REFUSED

    @property
    def is_unsupported(self) -> bool:
        """Whether the charger has no such action or key. It may say so in a status or in an error."""
        return self.is_refusal and self.result.error_code in _UNSUPPORTED


class CallContext:
    """Sends the calls of one command within its deadline. A call that fails raises `CommandFailed`."""

    def __init__(
        self, station: Station, schemas: Schemas, calls: CallQueue, request: CommandRequest, slot: Hashable | None
    ) -> None:
        self.station, self._schemas, self._calls, self._request, self._slot = station, schemas, calls, request, slot
        self.version = station.version

    @property
    def now(self) -> datetime:
        return self.station.services.clock.now()

    def url(self, location: str) -> str:
        """Return a full URL. A path is put on the address at which this charger reaches us, which is known to work."""
        return self.station.route.base_url + location if location.startswith("/") else location

    async def ask(self, action: str, payload: Payload) -> Payload:
        """Send a call as it is, and return the reply whatever its status."""
        try:
            self._schemas.validate_outgoing(action, payload)
        except OcppError as error:
            reason = Message("charger-call-not-valid", version=self.version, action=action, error=str(error))
            raise CommandFailed(CommandOutcome.NOT_SENT, reason) from None
        command, deadline = self._request
        urgent = isinstance(command, SetLimit) and command.lowers
        result = await self._calls.call(action, payload, deadline, urgent=urgent, slot=self._slot)
        if result.outcome is not CommandOutcome.ACCEPTED:
            raise CommandFailed(result.outcome, result.reason, result.error_code)
        return result.payload

    async def call(self, action: str, payload: Payload, *also_accepted: str) -> Payload:
        """Send a call without its None fields, and return the reply. Fail on a status that is not accepted."""
        reply = await self.ask(action, _drop_nones(payload))
        require_status(action, reply.get("status", "Accepted"), also_accepted, reply.get("statusInfo"))
        return reply

    async def call_if_supported(self, action: str, payload: Payload) -> Payload | None:
        """Send a call as `call` does, but return None if the charger does not support it."""
        try:
            return await self.call(action, payload)
        except CommandFailed as failure:
            if not failure.is_unsupported:
                raise
            return None

    async def report(self, action: str, payload: Payload, empty: str) -> list[Payload]:
        """Request a report, and return the items of all its parts. `empty` is the status for a report with none."""
        request_id = secrets.randbelow(2**31)
        report = self.station.reports[request_id] = MultipartReport()
        try:
            if (await self.call(action, {"requestId": request_id, **payload}, empty))["status"] == empty:
                return []
            await self.station.services.clock.wait(report.complete, (self._request.deadline - self.now).total_seconds())
        finally:
            del self.station.reports[request_id]
        if not report.complete.is_set():
            raise CommandFailed(CommandOutcome.UNANSWERED, Message("charger-report-unfinished", action=action))
        return report.items


def require_status(action: str, status: str, also_accepted: tuple[str, ...], info: Payload | None) -> None:
    """Raise `CommandFailed` unless the status is Accepted or among `also_accepted`. `info` is the `statusInfo`."""
    if status != "Accepted" and status not in also_accepted:
        reason_code = info["reasonCode"] if info else ""
        answered = f"{status} ({reason_code})" if info else status
        reason = Message("charger-answered-status", action=action, status=answered)
        raise CommandFailed(CommandOutcome.REFUSED, reason, status, reason_code)


def _drop_nones(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _drop_nones(item) for name, item in value.items() if item is not None}
    return [*map(_drop_nones, value)] if isinstance(value, list) else value
