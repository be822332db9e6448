"""The version-neutral commands to a charger, and their result. The gateway turns each into OCPP calls."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from enum import StrEnum
from typing import Any, Literal, NamedTuple, dataclass_transform

from csms.common.messages import Message
from csms.languages.displays import DisplayText

TriggeredMessage = Literal["boot", "heartbeat", "status", "meter", "firmware-status", "log-status", "certificate"]
SettingName = Literal[
    "meter_seconds", "measurands", "edge_measurands", "aligned_seconds", "aligned_measurands", "password"
]


class SchedulePeriod(NamedTuple):
    """A limit in amps per phase that lasts until the next period, or for ever."""

    start: datetime
    amps: float


Schedule = tuple[SchedulePeriod, ...]


class Watts(NamedTuple):
    """A limit as power, for a charger that takes no amps."""

    watts: int
    phases: int | None  # over which they are spread; None on DC


EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
"""The start of every schedule's first period."""


Switch = Literal["list", "offline", "unknown", "cache"]
"""Whether a charger uses its local list, authorizes while offline, accepts unknown cards then, and uses its cache."""


class IdToken(NamedTuple):
    """A token as a charger writes it. A vehicle's id comes after `VID:`."""

    uid: str
    type: str | None  # in the words of 2.1; 1.6 gives none


class ListEntry(NamedTuple):
    """One token on a charger's local authorization list."""

    token: IdToken
    listed: bool = True  # False takes it off the list
    parent: str | None = None
    valid_until: datetime | None = None


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
class Command:
    """The base of all commands, each of which is a frozen dataclass. An EVSE number of None means the whole charger."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True)(cls)


class SetLimit(Command):
    """Install a charging profile: a TxProfile for a transaction, or else the EVSE's TxDefaultProfile."""

    evse_number: int
    transaction_id: str | None  # None sets the default, which a new car starts with
    schedule: Schedule
    site_id: int
    sequence: tuple[int, int]
    """The controller's lease and its count of commands. One that arrives after a newer one of its site is dropped."""
    lowers: bool
    watts: tuple[Watts, ...] | None = None  # for each period, in place of its amps
    relative: bool = False
    daily: bool = False  # the schedule is one day, from its first period's start, and recurs for ever
    expires: datetime | None = None  # a transaction's limit then gives way to the default
    phases: tuple[int, ...] | None = None  # how many each period in amps may use, on a charger that switches them


class ReadCapabilities(Command):
    """Ask how the charger takes profiles. The payload has `only_watts`, `most_periods` and `switches_phases`."""


class ReadEquipment(Command):
    """Ask what the charger offers a driver.

    The payload has `takes_reservations`, and perhaps `connectors`, each with `evse`, `connector`, `plug` and `phases`.
    """


class SetSwitches(Command):
    """Set the switches for offline authorization. The payload lists those `changed`, and those that are `absent`."""

    switches: tuple[tuple[Switch, bool], ...]


class ClearLimits(Command):
    """Remove all default and transaction profiles. A cap on the whole charger stays: an installer may have set it.

    A controller gives `site_id` and `sequence`, as in `SetLimit`.
    """

    site_id: int | None = None
    sequence: tuple[int, int] = (0, 0)


class EndPriorityCharging(Command):
    """Switch off the priority charging that a driver chose on an OCPP 2.1 charger."""

    transaction_id: str


class ReadSchedule(Command):
    """Ask for the composite schedule: the limits that all of the charger's profiles add up to."""

    evse_number: int
    seconds: int


class ReadProfiles(Command):
    """List the charging profiles that the charger holds."""


class RemoteStart(Command):
    """Start a transaction. The charger presents `token` when it starts."""

    evse_number: int
    token: str
    remote_start_id: int


class RemoteStop(Command):
    """Stop a transaction."""

    transaction_id: str


class ReadTransactionStatus(Command):
    """Ask whether the charger has yet to send events of a transaction. The payload has `queued`."""

    transaction_id: str


class Reset(Command):
    """Restart the charger."""

    hard: bool


class Unlock(Command):
    """Release the cable from a connector."""

    evse_number: int
    connector_number: int = 1  # within the EVSE. OCPP 1.6 has only one


class SetAvailability(Command):
    """Put an EVSE or the whole charger into service, or take it out."""

    evse_number: int | None
    available: bool


class Trigger(Command):
    """Ask the charger to send a message now."""

    what: TriggeredMessage
    evse_number: int | None = None


class ClearCache(Command):
    """Clear the authorization cache."""

    only_if_any: bool = False  # then it is no failure that the charger has no cache


class TransferData(Command):
    """Send data in a vendor's own format."""

    vendor: str
    message: str | None
    data: str | None


class ShowMessage(Command):
    """Show a text on the charger's display, in place of any with the same id."""

    id: int
    text: str | None  # None removes it
    until: datetime | None
    language: str | None = None  # the tag of the text's language

    @classmethod
    def of(cls, slot: int, text: DisplayText | None, until: datetime | None = None) -> "ShowMessage":
        """Return the command that shows a translated text, or with None removes it."""
        return cls(slot, text.content, until, text.language) if text else cls(slot, None, until)


class ShowCost(Command):
    """Show what a transaction has cost so far."""

    transaction_id: str
    gross: Decimal


class ReadConfiguration(Command):
    """Read keys of the charger's configuration. The payload has `settings`, and the `unknown` keys."""

    keys: tuple[str, ...]  # none for all


class WriteConfiguration(Command):
    """Change a key of the charger's configuration, as its own OCPP version names it."""

    key: str
    value: str


class WriteSetting(Command):
    """Change a setting that every OCPP version has, under a key of its own."""

    name: SettingName
    value: str = field(repr=False)


class Reserve(Command):
    """Reserve an EVSE for a token."""

    id: int
    evse_number: int
    token: IdToken
    parent: str | None
    until: datetime


class CancelReservation(Command):
    """Cancel a reservation. It is no failure that the charger does not have it."""

    id: int


class ReadListVersion(Command):
    """Ask for the local list's `version`: None if it knows no lists, and on 1.6 perhaps -1 if its list is off."""


class ReadListLimits(Command):
    """Ask about the local list: `available`, `max_entries`, `max_per_message`, `max_bytes` and `max_id_length`."""


class SendList(Command):
    """Replace or update the local list. The payload says whether lists are `available` at all."""

    version: int
    full: bool
    entries: tuple[ListEntry, ...]


class UpdateFirmware(Command):
    """Have the charger download and install firmware."""

    job_id: int
    location: str = field(repr=False)  # a URL, or a path on the address at which the charger reaches us
    signing_certificate: str | None
    signature: str | None


class UploadLog(Command):
    """Have the charger upload a log to this path on our server."""

    job_id: int
    path: str = field(repr=False)
    security: bool  # the security log, not diagnostics


class DeliverCertificate(Command):
    """Give the charger its signed client certificate."""

    chain: str
    request_id: int | None


class InstallRoot(Command):
    """Install a root certificate with which the charger checks its server."""

    certificate: str


class ListRoots(Command):
    """List the root certificates. The payload has the hash data of the `certificates`."""


class DeleteRoot(Command):
    """Delete a root certificate, given its hash data from `ListRoots`."""

    hash_data: dict[str, str]


class RawCall(Command):
    """Send any OCPP call as it is. The payload is the reply, whatever its status."""

    action: str
    payload: dict[str, Any]
    may_change_limits: bool


class CommandOutcome(StrEnum):
    """What became of a command."""

    ACCEPTED = "accepted"
    REFUSED = "refused"
    NOT_SENT = "not-sent"  # the charger certainly never saw it
    UNANSWERED = "unanswered"  # the charger may or may not have acted on it


@dataclass(frozen=True, slots=True)
class CommandResult:
    """The outcome of a command, with the reply or the reason. Branch on the codes, never on the wording."""

    outcome: CommandOutcome
    reason: Message | None = None  # why it was not accepted; it completes "the charger ..."
    payload: dict[str, Any] = field(default_factory=dict)
    error_code: str = ""  # the charger's own: that of its CALLERROR, or else the status that it answered
    reason_code: str = ""  # from the `statusInfo` of OCPP 2.x


OFFLINE = CommandResult(CommandOutcome.NOT_SENT, Message("charger-is-offline"))
SUPERSEDED = CommandResult(CommandOutcome.NOT_SENT, Message("charger-has-newer-limit"))
