"""Sending a command. It travels over the bus to whichever gateway holds the charger's connection."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import StrEnum
from typing import Annotated, Any, NamedTuple

from csms.bus import CutOff, NobodyServes, NoReply, Service
from csms.bus.codec import AnySubclass
from csms.errors import Unavailable
from csms.fleet.commands import Command
from csms.operations.context import Services

_OPERATOR_WAITS = timedelta(seconds=30)


class Outcome(StrEnum):
    ACCEPTED = "accepted"
    REFUSED = "refused"
    NOT_SENT = "not-sent"  # the charger certainly never saw it
    UNANSWERED = "unanswered"  # the charger may or may not have acted on it


@dataclass(frozen=True, slots=True)
class Answer:
    outcome: Outcome
    cause: str = ""  # completes "the charger ..."
    payload: dict[str, Any] = field(default_factory=dict)


class Order(NamedTuple):
    command: Annotated[Command, AnySubclass]
    deadline: datetime  # it is neither sent nor waited for after this


COMMANDS = Service[Order, Answer]("charger.command")


async def send(services: Services, charger_id: int, command: Command, within: timedelta = _OPERATOR_WAITS) -> Answer:
    order = Order(command, services.clock.now() + within)
    try:
        return await services.bus.request(COMMANDS, order, key=charger_id, seconds=within.total_seconds() + 1)
    except NobodyServes:
        return Answer(Outcome.NOT_SENT, "is offline")
    except CutOff:
        return Answer(Outcome.NOT_SENT, "is on another node, and NATS cannot be reached")
    except NoReply:
        return Answer(Outcome.UNANSWERED, "is on another node, which does not answer")


def require_accepted(answer: Answer, ocpp_id: str) -> None:
    if answer.outcome is not Outcome.ACCEPTED:
        raise Unavailable(f"{ocpp_id} {answer.cause}")
