"""Sending a command over the bus, to whichever gateway holds the charger's connection."""

from datetime import datetime, timedelta
from typing import Annotated, NamedTuple

from csms.bus import Endpoint, NoReply, NoResponder, NotSent
from csms.bus.codec import AnySubclass
from csms.common.errors import Unavailable
from csms.common.messages import Message
from csms.fleet.commands import OFFLINE, Command, CommandOutcome, CommandResult
from csms.services import Services

_DEFAULT_TIMEOUT = timedelta(seconds=30)


class CommandRequest(NamedTuple):
    """A command on its way to the gateway."""

    command: Annotated[Command, AnySubclass]
    deadline: datetime  # it is neither sent nor waited for after this


COMMANDS = Endpoint[CommandRequest, CommandResult]("charger.command")


async def send(
    services: Services, charger_id: int, command: Command, within: timedelta = _DEFAULT_TIMEOUT
) -> CommandResult:
    """Send a command to a charger, and return its result within the time given. A failure is a result too."""
    request = CommandRequest(command, services.clock.now() + within)
    try:
        return await services.bus.request(COMMANDS, request, key=charger_id, seconds=within.total_seconds() + 1)
    except NoResponder:
        return OFFLINE
    except NotSent:
        return CommandResult(CommandOutcome.NOT_SENT, Message("charger-node-cut-off"))
    except NoReply:
        return CommandResult(CommandOutcome.UNANSWERED, Message("charger-node-silent"))


def require_accepted(result: CommandResult, ocpp_id: str) -> None:
    """Raise `Unavailable`, with the reason, unless the command was accepted."""
    if result.outcome is not CommandOutcome.ACCEPTED:
        raise Unavailable("command-failed", charger=ocpp_id, reason=result.reason)
