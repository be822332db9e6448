"""Version-neutral commands to a charger. They travel over the bus to whichever gateway holds its connection."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Any, NamedTuple

from csms.bus import NobodyServes, Service
from csms.errors import Unavailable
from csms.operations.context import Services

_OPERATOR_WAITS = timedelta(seconds=30)


class Period(NamedTuple):
    """A limit per phase that lasts until the next period, or for ever."""

    start: datetime
    amps: float


Schedule = tuple[Period, ...]

# The start of every schedule's first period.
ALREADY = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True, slots=True)
class SetLimit:
    evse_number: int
    transaction_id: str | None  # None sets the default, which a new car starts with
    schedule: Schedule
    site_id: int
    # The controller's lease and its count of orders. A command that arrives after a newer one of its site is dropped.
    sequence: tuple[int, int]
    lowers: bool


@dataclass(frozen=True, slots=True)
class ClearLimits:
    """Remove all defaults and transactions' limits. A cap on the whole charger stays: an installer may have set it."""


@dataclass(frozen=True, slots=True)
class RemoteStart:
    evse_number: int
    handle: str


@dataclass(frozen=True, slots=True)
class RemoteStop:
    transaction_id: str


@dataclass(frozen=True, slots=True)
class RawCall:
    action: str
    payload: dict[str, Any]
    may_change_limits: bool


Command = SetLimit | ClearLimits | RemoteStart | RemoteStop | RawCall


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
    command: Command
    deadline: datetime  # it is neither sent nor waited for after this


COMMANDS = Service[Order, Answer]("charger.command")


async def send(services: Services, charger_id: int, command: Command, within: timedelta = _OPERATOR_WAITS) -> Answer:
    try:
        return await services.bus.request(COMMANDS, Order(command, services.clock.now() + within), key=charger_id)
    except NobodyServes:
        return Answer(Outcome.NOT_SENT, "is offline")


def require_accepted(answer: Answer, ocpp_id: str) -> None:
    if answer.outcome is not Outcome.ACCEPTED:
        raise Unavailable(f"{ocpp_id} {answer.cause}")
