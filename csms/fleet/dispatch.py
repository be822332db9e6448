"""Sending a command. It travels over the bus to whichever gateway holds the charger's connection."""

from datetime import datetime, timedelta
from typing import Annotated, NamedTuple

from csms.bus import CutOff, NobodyServes, NoReply, Service
from csms.bus.codec import AnySubclass
from csms.common.errors import Unavailable
from csms.fleet.commands import Command, CommandOutcome, CommandResult
from csms.services import Services

_DEFAULT_TIMEOUT = timedelta(seconds=30)


class CommandRequest(NamedTuple):
    command: Annotated[Command, AnySubclass]
    deadline: datetime  # it is neither sent nor waited for after this


COMMANDS = Service[CommandRequest, CommandResult]("charger.command")


async def send(
    services: Services, charger_id: int, command: Command, within: timedelta = _DEFAULT_TIMEOUT
) -> CommandResult:
    request = CommandRequest(command, services.clock.now() + within)
    try:
        return await services.bus.request(COMMANDS, request, key=charger_id, seconds=within.total_seconds() + 1)
    except NobodyServes:
        return CommandResult(CommandOutcome.NOT_SENT, "is offline")
    except CutOff:
        return CommandResult(CommandOutcome.NOT_SENT, "is on another node, and NATS cannot be reached")
    except NoReply:
        return CommandResult(CommandOutcome.UNANSWERED, "is on another node, which does not answer")


def require_accepted(result: CommandResult, ocpp_id: str) -> None:
    if result.outcome is not CommandOutcome.ACCEPTED:
        raise Unavailable(f"{ocpp_id} {result.cause}")
