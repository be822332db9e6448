"""Version-neutral commands to a charger."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from enum import StrEnum
from typing import Any, Literal, NamedTuple

from csms.common.messages import Message

TriggeredMessage = Literal["boot", "heartbeat", "status", "meter", "firmware-status", "log-status", "certificate"]


class SchedulePeriod(NamedTuple):
    """A limit per phase that lasts until the next period, or for ever."""

    start: datetime
    amps: float


Schedule = tuple[SchedulePeriod, ...]


class Watts(NamedTuple):
    watts: int
    phases: int | None  # over which they are spread; None on DC


# The start of every schedule's first period.
ALREADY = datetime(1970, 1, 1, tzinfo=UTC)


# A charger's use of its list, its deciding while offline, its accepting unknown cards then, and its cache.
Switch = Literal["list", "offline", "unknown", "cache"]


class IdToken(NamedTuple):
    """A token as a charger writes it. A vehicle's id comes after `VID:`."""

    uid: str
    type: str | None  # in the words of 2.1; 1.6 gives none


class ListEntry(NamedTuple):
    token: IdToken
    listed: bool = True  # False takes it off the list
    parent: str | None = None
    valid_until: datetime | None = None


class Command:
    """An EVSE number of None means the whole charger."""

    __slots__ = ()


@dataclass(frozen=True, slots=True)
class SetLimit(Command):
    evse_number: int
    transaction_id: str | None  # None sets the default, which a new car starts with
    schedule: Schedule
    site_id: int
    # The controller's lease and its count of orders. A command that arrives after a newer one of its site is dropped.
    sequence: tuple[int, int]
    lowers: bool
    watts: tuple[Watts, ...] | None = None  # for each period, in place of its amps
    relative: bool = False
    daily: bool = False  # the schedule is one day, from its first period's start, and recurs for ever
    expires: datetime | None = None  # a transaction's limit then gives way to the default


@dataclass(frozen=True, slots=True)
class ReadCapabilities(Command):
    """It answers whether its limits are `only_watts`, and with the `most_periods` of a profile."""


@dataclass(frozen=True, slots=True)
class SetSwitches(Command):
    """It answers with the switches that it has `changed`, and those that are `absent`."""

    switches: tuple[tuple[Switch, bool], ...]


@dataclass(frozen=True, slots=True)
class ClearLimits(Command):
    """Remove all defaults and transactions' limits. A cap on the whole charger stays: an installer may have set it."""

    # From a controller, these are as in `SetLimit`.
    site_id: int | None = None
    sequence: tuple[int, int] = (0, 0)


@dataclass(frozen=True, slots=True)
class EndPriorityCharging(Command):
    transaction_id: str


@dataclass(frozen=True, slots=True)
class ReadSchedule(Command):
    """It answers with the limits that all its profiles add up to."""

    evse_number: int
    seconds: int


@dataclass(frozen=True, slots=True)
class ReadProfiles(Command):
    pass


@dataclass(frozen=True, slots=True)
class RemoteStart(Command):
    evse_number: int
    handle: str
    remote_start_id: int


@dataclass(frozen=True, slots=True)
class RemoteStop(Command):
    transaction_id: str


@dataclass(frozen=True, slots=True)
class AskQueue(Command):
    """It answers whether events of the transaction are still `queued`."""

    transaction_id: str


@dataclass(frozen=True, slots=True)
class Reset(Command):
    hard: bool


@dataclass(frozen=True, slots=True)
class Unlock(Command):
    evse_number: int


@dataclass(frozen=True, slots=True)
class SetAvailability(Command):
    evse_number: int | None
    available: bool


@dataclass(frozen=True, slots=True)
class Trigger(Command):
    what: TriggeredMessage
    evse_number: int | None = None


@dataclass(frozen=True, slots=True)
class ClearCache(Command):
    only_if_any: bool = False  # then it is no failure that the charger has no cache


@dataclass(frozen=True, slots=True)
class TransferData(Command):
    vendor: str
    message: str | None
    data: str | None


@dataclass(frozen=True, slots=True)
class ShowMessage(Command):
    id: int
    text: str | None  # None removes it
    until: datetime | None


@dataclass(frozen=True, slots=True)
class ShowCost(Command):
    transaction_id: str
    gross: Decimal


@dataclass(frozen=True, slots=True)
class ReadConfiguration(Command):
    keys: tuple[str, ...]  # none for all


@dataclass(frozen=True, slots=True)
class WriteConfiguration(Command):
    key: str
    value: str


@dataclass(frozen=True, slots=True)
class WriteSetting(Command):
    """A setting that every version has, under a key of its own."""

    name: Literal["meter_seconds", "measurands", "edge_measurands", "aligned_seconds", "aligned_measurands", "password"]
    value: str = field(repr=False)


@dataclass(frozen=True, slots=True)
class Reserve(Command):
    id: int
    evse_number: int
    token: IdToken
    parent: str | None
    until: datetime


@dataclass(frozen=True, slots=True)
class CancelReservation(Command):
    id: int


@dataclass(frozen=True, slots=True)
class ReadListVersion(Command):
    """It answers with `version`: None if it knows of no lists, and on 1.6 perhaps -1 if its list is switched off."""


@dataclass(frozen=True, slots=True)
class ReadListLimits(Command):
    """It answers with `available`, `most_entries`, `most_at_a_time`, `most_bytes` and `longest_id`."""


@dataclass(frozen=True, slots=True)
class SendList(Command):
    """It answers whether lists are `available` at all."""

    version: int
    full: bool
    entries: tuple[ListEntry, ...]


@dataclass(frozen=True, slots=True)
class UpdateFirmware(Command):
    job_id: int
    location: str = field(repr=False)  # a URL, or a path on the address at which the charger reaches us
    signing_certificate: str | None
    signature: str | None


@dataclass(frozen=True, slots=True)
class UploadLog(Command):
    job_id: int
    path: str = field(repr=False)
    security: bool  # the security log, not diagnostics


@dataclass(frozen=True, slots=True)
class DeliverCertificate(Command):
    chain: str
    request_id: int | None


@dataclass(frozen=True, slots=True)
class InstallRoot(Command):
    certificate: str


@dataclass(frozen=True, slots=True)
class ListRoots(Command):
    pass


@dataclass(frozen=True, slots=True)
class DeleteRoot(Command):
    hash_data: dict[str, str]


@dataclass(frozen=True, slots=True)
class RawCall(Command):
    action: str
    payload: dict[str, Any]
    may_change_limits: bool


class CommandOutcome(StrEnum):
    ACCEPTED = "accepted"
    REFUSED = "refused"
    NOT_SENT = "not-sent"  # the charger certainly never saw it
    UNANSWERED = "unanswered"  # the charger may or may not have acted on it


@dataclass(frozen=True, slots=True)
class CommandResult:
    outcome: CommandOutcome
    cause: Message | str = ""  # completes "the charger ..."
    payload: dict[str, Any] = field(default_factory=dict)
    error_code: str = ""  # the charger's own: that of its CALLERROR, or else the status that it answered
    reason_code: str = ""  # from the `statusInfo` of OCPP 2.x
