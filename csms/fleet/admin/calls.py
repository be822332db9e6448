"""`csms charger`: the everyday commands that reach the charger itself."""

from datetime import time, timedelta
from typing import Annotated, Any, Literal

from pydantic import Field, StringConstraints

from csms.common.errors import Invalid
from csms.common.values import Instant
from csms.fleet import commands, jobs
from csms.fleet.admin.chargers import ONE_CHARGER, OneCharger
from csms.fleet.commands import CommandOutcome, CommandResult
from csms.fleet.dispatch import require_accepted, send
from csms.fleet.lookup import Charger, find_charger
from csms.fleet.status import MAX_EVSES
from csms.fleet.targets import ChargerReply, ChargerSelection, charger_command, command_each, for_each
from csms.operations.declare import Context, Role, operation
from csms.operations.fields import Name, Printable, TimeOfDay, Unaudited

_REPORT_TIMEOUT = timedelta(minutes=3)

LongText = Annotated[str, StringConstraints(max_length=10_000), Printable]


class ResetRequest(ChargerSelection):
    """Which chargers to restart, and when."""

    hard: bool = Field(False, description="Restart at once, even if cars are charging.")
    at: Instant | None = Field(None, description="Restart when it is idle after this day and time.")
    daily: TimeOfDay | None = Field(None, description="Restart daily when idle, at a site time such as 03:00.")


class OneConnector(ChargerSelection):
    """One connector of each chosen charger."""

    connector: int = Field(1, ge=1, le=MAX_EVSES, description="The number of the connector.")


class OptionalConnector(ChargerSelection):
    """The chosen chargers, or one connector of each."""

    connector: int | None = Field(None, ge=1, le=MAX_EVSES, description="Apply it only to this connector.")


class TriggerRequest(OptionalConnector):
    """The message to ask chargers for."""

    message: Literal["boot", "heartbeat", "status", "meter", "firmware-status", "log-status"] = Field(
        description="The message that the charger should send."
    )


class ConfigurationQuery(ChargerSelection):
    """The configuration keys to read. Without any, all are read."""

    key: list[Name] = Field([], max_length=100, description="The keys to read. By default, all.")


class ConfigurationChange(ChargerSelection):
    """A configuration key and its new value."""

    key: Name = Field(description="The key. On OCPP 2.x: Component.Variable, with any :instance and @EVSE.")
    value: Annotated[LongText, Unaudited] = Field(description="The new value of the key.")


class DataTransferRequest(ChargerSelection):
    """The content of an OCPP DataTransfer."""

    vendor: Name = Field(description="The vendor's id.")
    message: Name | None = Field(None, description="The vendor's id for this kind of message.")
    data: Annotated[LongText | None, Unaudited] = Field(None, description="The data, as text.")


class DisplayRequest(ChargerSelection):
    """A message for chargers' displays."""

    text: LongText = Field(description="The text to show. An empty one removes the message.")
    until: Instant | None = Field(None, description="The time at which the message is removed.")
    slot: int = Field(1, ge=1, le=1000, description="The message's number. It replaces any with that number.")


class ScheduleQuery(OneConnector):
    """The connector and the time span to show limits for."""

    hours: int = Field(24, ge=1, le=24 * 14, description="How many hours ahead to show.")


class RawCallRequest(OneCharger):
    """An OCPP call to send as it is."""

    action: Name = Field(description="The OCPP action, as the charger's version spells it.")
    payload: Annotated[dict[str, Any], Unaudited] = Field(description="The request, as JSON.")


@charger_command("reset", "CP1 --daily 03:00")
async def reset(ctx: Context, request: ResetRequest) -> list[ChargerReply]:
    """Restart a charger. Without --hard, an OCPP 2.x charger waits until charging ends, but a 1.6 charger stops it."""
    if sum(map(bool, (request.hard, request.at, request.daily is not None))) > 1:
        raise Invalid("reset-options-conflict")
    if request.at and request.at <= ctx.now:
        raise Invalid("time-in-past", field="at")
    daily = request.daily and request.daily.replace(tzinfo=None)

    async def schedule(charger: Charger) -> CommandResult:
        due_at = request.at or await jobs.next_daily_reset(ctx.db, charger.id, daily or time(), ctx.now)
        job_id = await jobs.schedule_reset(ctx.db, charger.id, due_at, daily, ctx.now)
        return CommandResult(CommandOutcome.ACCEPTED, payload={"job": job_id, "due_at": due_at})

    if request.at or daily is not None:
        return await for_each(ctx, request, schedule)
    return await command_each(ctx, request, commands.Reset(request.hard))


@charger_command("unlock", "CP1 --connector 2")
async def unlock(ctx: Context, request: OneConnector) -> list[ChargerReply]:
    """Unlock a connector, to release a cable that is stuck."""
    return await command_each(ctx, request, commands.Unlock(request.connector))


@charger_command("disable", "CP1 --connector 2")
async def disable(ctx: Context, request: OptionalConnector) -> list[ChargerReply]:
    """Take a charger out of service. A car that is already charging can finish."""
    return await command_each(ctx, request, commands.SetAvailability(request.connector, available=False))


@charger_command("enable", "CP1")
async def enable(ctx: Context, request: OptionalConnector) -> list[ChargerReply]:
    """Put a charger back in service."""
    return await command_each(ctx, request, commands.SetAvailability(request.connector, available=True))


@charger_command("get-config", "CP1 --key HeartbeatInterval")
async def get_configuration(ctx: Context, query: ConfigurationQuery) -> list[ChargerReply]:
    """Read a charger's configuration. On OCPP 2.x, that is its device model."""
    command = commands.ReadConfiguration(tuple(query.key))
    return await for_each(ctx, query, lambda charger: send(ctx.services, charger.id, command, _REPORT_TIMEOUT))


@charger_command("set-config", "CP1 --key OCPPCommCtrlr.HeartbeatInterval --value 120")
async def set_configuration(ctx: Context, change: ConfigurationChange) -> list[ChargerReply]:
    """Change a key of a charger's configuration."""
    return await command_each(ctx, change, commands.WriteConfiguration(change.key, change.value))


@charger_command("trigger", "CP1 --message meter")
async def trigger(ctx: Context, request: TriggerRequest) -> list[ChargerReply]:
    """Ask a charger to send a message now."""
    return await command_each(ctx, request, commands.Trigger(request.message, request.connector))


@charger_command("clear-cache", "--site yard")
async def clear_cache(ctx: Context, target: ChargerSelection) -> list[ChargerReply]:
    """Make a charger forget the cards that it has seen."""
    return await command_each(ctx, target, commands.ClearCache())


@charger_command("send-data", "CP1 --vendor com.example --message ping")
async def transfer(ctx: Context, request: DataTransferRequest) -> list[ChargerReply]:
    """Send data in a vendor's own format."""
    return await command_each(ctx, request, commands.TransferData(request.vendor, request.message, request.data))


@charger_command("display", '--site yard --text "Closed on Friday"')
async def display(ctx: Context, request: DisplayRequest) -> list[ChargerReply]:
    """Show a message on a charger's display. This needs OCPP 2.x."""
    return await command_each(ctx, request, commands.ShowMessage(request.slot, request.text or None, request.until))


@charger_command("schedule", "CP1 --hours 12")
async def schedule(ctx: Context, query: ScheduleQuery) -> list[ChargerReply]:
    """Show the limits that a charger says it will follow."""
    return await command_each(ctx, query, commands.ReadSchedule(query.connector, query.hours * 3600))


@charger_command("profiles", "CP1")
async def profiles(ctx: Context, target: ChargerSelection) -> list[ChargerReply]:
    """List the charging profiles that a charger holds. This needs OCPP 2.x."""
    return await command_each(ctx, target, commands.ReadProfiles())


@operation(
    "charger call",
    "POST /chargers/{id}/call",
    Role.OPERATOR,
    arguments=["action", "payload"],
    example="""CP1 Reset '{"type": "Soft"}'""",
    calls_external=True,
    scope=ONE_CHARGER,
)
async def call_charger(ctx: Context, call: RawCallRequest) -> dict[str, Any]:
    """Send any OCPP call, and show the charger's reply. Calls that change a managed charger's limits are refused."""
    charger = await find_charger(ctx.db, call.id)
    command = commands.RawCall(call.action, call.payload, may_change_limits=not charger.is_controlled)
    result = await send(ctx.services, charger.id, command)
    require_accepted(result, charger.ocpp_id)
    return result.payload
