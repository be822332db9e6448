"""Executing the fleet's version-neutral commands on one connection."""

from csms.common.messages import Message
from csms.fleet import commands as c
from csms.fleet.commands import CommandOutcome, CommandResult
from csms.fleet.dispatch import CommandRequest
from csms.fleet.topics import CHARGER_RECONFIGURED
from csms.gateway.adapters.call_context import CallContext, CommandFailed
from csms.gateway.adapters.registry import ADAPTERS
from csms.gateway.adapters.station import Station
from csms.gateway.rpc.call_queue import CallQueue

_LIMIT_ACTIONS = {"SetChargingProfile", "ClearChargingProfile", "UsePriorityCharging", "UpdateDynamicSchedule"}


class CommandExecutor:
    """Drops limits that are out of date, and hands every other command to the version's adapter."""

    __slots__ = ("_calls", "_lease", "_newest", "_site_id", "_station")

    def __init__(self, station: Station, calls: CallQueue, site_id: int | None, lease: int) -> None:
        self._station, self._calls, self._site_id, self._lease = station, calls, site_id, lease
        self._newest: dict[tuple[int, int, bool], tuple[int, int]] = {}  # the sequence, by site, EVSE and purpose

    async def execute(self, request: CommandRequest) -> CommandResult:
        """Make the OCPP calls for one command, and return its result."""
        command, adapter, slot = request.command, ADAPTERS[self._station.version], None
        if isinstance(command, c.SetLimit | c.ClearLimits) and self._has_stale_lease(command):
            return CommandResult(CommandOutcome.NOT_SENT, Message("charger-has-newer-controller"))
        if isinstance(command, c.SetLimit):
            slot = command.site_id, command.evse_number, command.transaction_id is None
            if command.sequence < self._newest.get(slot, command.sequence):
                return c.SUPERSEDED
            self._newest[slot] = command.sequence
        ctx = CallContext(self._station, adapter.schemas, self._calls, request, slot)
        try:
            if not isinstance(command, c.RawCall):
                reply = await adapter.perform(command, ctx)
                self._note_accepted(command)
                return CommandResult(CommandOutcome.ACCEPTED, payload=reply)
            if not command.may_change_limits and _changes_limits(command):
                return CommandResult(CommandOutcome.NOT_SENT, Message("charger-limits-are-managed"))
            return CommandResult(CommandOutcome.ACCEPTED, payload=await ctx.ask(command.action, command.payload))
        except CommandFailed as failure:
            return failure.result

    def _note_accepted(self, command: c.Command) -> None:
        """Remember the limits that the charger now holds, or announce that its configuration has changed."""
        station = self._station
        if isinstance(command, c.SetLimit) and station.version != "1.6":
            station.limits.setdefault(command.evse_number, {})[command.transaction_id is None] = command
        elif isinstance(command, c.ClearLimits):
            station.limits.clear()
        elif isinstance(command, c.WriteConfiguration):
            station.services.bus.publish(CHARGER_RECONFIGURED, station.id)

    def _has_stale_lease(self, command: c.SetLimit | c.ClearLimits) -> bool:
        """Say whether the command is from a controller that has been replaced. If not, remember its lease.

        A frozen controller may wake up, and what it takes for a decrease may by then be an increase.
        """
        if command.site_id is None:
            return False
        lease, _ = command.sequence
        if command.site_id == self._site_id and lease < self._lease:
            return True
        self._site_id, self._lease = command.site_id, lease
        return False


def _changes_limits(call: c.RawCall) -> bool:
    return call.action in _LIMIT_ACTIONS or ("Start" in call.action and "chargingProfile" in call.payload)
