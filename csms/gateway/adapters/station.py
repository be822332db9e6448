"""The state of one connected charger, and the repair of its timestamps."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

from csms.common.messages import Message
from csms.common.rate_limit import TokenBucket
from csms.common.tasks import Tasks
from csms.fleet import status
from csms.fleet.commands import SetLimit
from csms.fleet.fault_log import FaultLog
from csms.gateway.adapters.values import parse_time
from csms.gateway.rpc.messages import Payload
from csms.services import Services
from csms.sessions.clocks import ABOUT_NOW_SECONDS, Lateness
from csms.sessions.recorder import SessionRecorder
from csms.sessions.transaction_events import ChargerTime

_ABOUT_NOW, _MAX_AHEAD = timedelta(seconds=ABOUT_NOW_SECONDS), timedelta(days=1)
_JUST_NOW = -_ABOUT_NOW
_MAX_AGE = timedelta(days=3 * 365)  # no queue holds a message so long
_KEPT_FRAMES_PER_KIND = 3


def protocol_info(version: str) -> status.ProtocolInfo:
    """Return what the rest of the server may know of an OCPP version."""
    return status.ProtocolInfo(f"ocpp{version}", shows_costs=version != "1.6")


class Quirks(NamedTuple):
    """What the operator has set about a charger's firmware."""

    zones: tuple[tzinfo, ...]  # those that a time without one may be in, the likeliest first
    meter_scale: float
    pings: bool


class ConnectionRoute(NamedTuple):
    """How a charger has reached us."""

    base_url: str  # by HTTP, for files
    with_certificate: bool


class MessageSize(NamedTuple):
    """The most that a charger takes in one call."""

    items: int
    bytes: int


@dataclass(slots=True)
class MultipartReport:
    """A reply that arrives in parts, each as a call from the charger."""

    items: list[Payload] = field(default_factory=list)
    complete: asyncio.Event = field(default_factory=asyncio.Event)


@dataclass(slots=True, eq=False)
class Station:
    """A charger, for as long as it is connected. Every handler gets it."""

    id: int
    ocpp_id: str
    version: str
    quirks: Quirks
    route: ConnectionRoute
    services: Services
    recorder: SessionRecorder
    fault_log: FaultLog
    tasks: Tasks
    reports: dict[int, MultipartReport] = field(default_factory=dict)  # by request id
    next_seq_nos: dict[str, int] = field(default_factory=dict)  # by transaction: the `seqNo` that leaves no gap
    limits: dict[int, dict[bool, SetLimit]] = field(default_factory=dict)
    """The limits that it last accepted, by EVSE number and by whether it is the default. Only 2.x needs them."""
    renegotiations: dict[int, TokenBucket] = field(default_factory=dict)  # by EVSE number
    get_variables_limit: MessageSize | None = None  # None until it has been asked
    lateness: Lateness | None = None  # None while its timestamps are about now
    has_sent_status: bool = False
    call_was_valid: bool = True  # the call that is being answered
    keep_frame: bool = False
    _repairs: dict[str, int] = field(default_factory=dict)

    def note_repair(self, kind: str, example: Message | str) -> None:
        """Record a way in which the charger differs from the specification. The first few frames are kept too."""
        self.fault_log.record_repair(self.id, kind, example)
        self._repairs[kind] = times = self._repairs.get(kind, 0) + 1
        self.keep_frame |= times <= _KEPT_FRAMES_PER_KIND

    def stamp(self, text: str, samples: Sequence[Payload] = ()) -> ChargerTime:
        """Read a timestamp. One that is unreadable, implausible or in the future is replaced by our own time.

        A time in the past may be right, since the message may come from the charger's queue.
        """
        now, at = self.services.clock.now(), parse_time(text)
        if at is None or abs(at.year - now.year) > 10:  # also keeps the sums below within the calendar
            return self._estimate_stamp(text, now)
        if at.tzinfo is not UTC:
            at = at.astimezone(UTC) if at.tzinfo else self._localize(at, now)
        ahead = at - now
        if _JUST_NOW <= ahead <= _ABOUT_NOW:
            self.lateness = None
            return ChargerTime(at, text)
        if not -_MAX_AGE < ahead < _MAX_AHEAD:
            return self._estimate_stamp(text, now)
        if ahead > _ABOUT_NOW:
            self.lateness = None
            self.note_repair("clock-ahead", Message("repair-clock-offset", seconds=round(ahead.total_seconds())))
            if self._repairs["clock-ahead"] == 1:
                self._store_clock_error(-ahead.total_seconds())
            return ChargerTime(now, text, ahead_seconds=ahead.total_seconds())
        # A clock-aligned reading may bear the beginning of its interval, and so always be equally late.
        if not any(sample.get("context") == "Sample.Clock" for sample in samples):
            self._note_late(-ahead.total_seconds(), now)
        return ChargerTime(at, text)

    def _note_late(self, seconds: float, now: datetime) -> None:
        """Track how late the timestamps are, and record a clock that is steadily behind."""
        lateness = self.lateness = self.lateness or Lateness(seconds, now)
        was_sure = lateness.is_sure
        lateness.observe(seconds, now)
        if lateness.is_sure and not was_sure:
            self.note_repair("clock-behind", Message("repair-clock-offset", seconds=round(lateness.seconds)))
            self._store_clock_error(lateness.seconds)

    def _store_clock_error(self, behind_seconds: float) -> None:
        storing = status.record_clock_error(self.services.pool, self.id, behind_seconds)
        self.tasks.spawn_logged("noting a wrong clock", storing)

    def _estimate_stamp(self, text: str, now: datetime) -> ChargerTime:
        self.note_repair("implausible-time", text[:50])
        return ChargerTime(now, text[:50], estimated=True)

    def _localize(self, local: datetime, now: datetime) -> datetime:
        """Convert a time without a zone to UTC.

        A zone that makes it about now is also used for later messages, which may come from the queue.
        """
        zones = self.quirks.zones
        for zone in zones:
            for fold in (0, 1):  # the hour that comes twice in autumn
                if abs((at := local.replace(tzinfo=zone, fold=fold).astimezone(UTC)) - now) < _ABOUT_NOW:
                    self.quirks = self.quirks._replace(zones=(zone, *(other for other in zones if other != zone)))
                    self.note_repair("time-without-zone", Message("repair-assumed-zone", zone=zone))
                    return at
        self.note_repair("time-without-zone", Message("repair-assumed-zone", zone=zones[0]))
        return local.replace(tzinfo=zones[0]).astimezone(UTC)
