"""Decides when a site's changed alerts become one email, a digest, and writes it. No I/O."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from csms.common.messages import Message
from csms.common.text import printable
from csms.events.alert_types import AlertType
from csms.languages.language import Language

# An outage shows itself over minutes, as one charger after another is missed. So a digest waits for a quiet time.
_QUIET, _MAX_WAIT, _URGENT_WAIT = timedelta(minutes=5), timedelta(minutes=15), timedelta(seconds=30)
_URGENT = (
    AlertType.OVERLOAD,
    AlertType.BUILDING_OVERLOAD,
    AlertType.GROUND_FAULT,
    AlertType.EMERGENCY_SHORT,
    AlertType.EMERGENCY_NOT_CHARGING,
)
_MAX_LINES = 10  # of one type of alert

TYPE_NAMES: dict[str, Message] = {
    AlertType.OVERLOAD: Message("alert-type-overload"),
    AlertType.BUILDING_OVERLOAD: Message("alert-type-building-overload"),
    AlertType.DISOBEYS: Message("alert-type-charger-disobeys"),
    AlertType.REFUSES: Message("alert-type-charger-refuses"),
    AlertType.STRANDED: Message("alert-type-current-stranded"),
    AlertType.STALE_METER: Message("alert-type-stale-meter"),
    AlertType.REVERSED_METER: Message("alert-type-reversed-meter"),
    AlertType.CAP_INPUT_FAILS: Message("alert-type-cap-input-fails"),
    AlertType.GROUND_FAULT: Message("alert-type-ground-fault"),
    AlertType.CAR_ASLEEP: Message("alert-type-car-asleep"),
    AlertType.EMERGENCY_SHORT: Message("alert-type-emergency-short"),
    AlertType.EMERGENCY_NOT_CHARGING: Message("alert-type-emergency-not-charging"),
    AlertType.BAY_UNAVAILABLE: Message("alert-type-bay-unavailable"),
    AlertType.NO_OFFLINE_AUTHORIZATION: Message("alert-type-no-offline-authorization"),
    AlertType.GRANT_EXPIRES: Message("alert-type-grant-expires"),
    AlertType.OFFLINE: Message("alert-type-charger-offline"),
    AlertType.FAULTED: Message("alert-type-charger-faulted"),
    AlertType.WEBHOOK_FAILS: Message("alert-type-webhook-fails"),
    AlertType.EMAIL_FAILS: Message("alert-type-email-fails"),
    AlertType.CDR_WAITS: Message("alert-type-cdr-not-delivered"),
    AlertType.DISPUTED: Message("alert-type-invoice-disputed"),
    AlertType.ZONE_IN_DOUBT: Message("alert-type-time-zone-in-doubt"),
    AlertType.DETAILS_MISSING: Message("alert-type-invoice-details-missing"),
    AlertType.PDF_FAILS: Message("alert-type-invoice-pdf-fails"),
    AlertType.VAT_UNKNOWN: Message("alert-type-vat-unknown"),
    AlertType.SIGNATURES: Message("alert-type-signed-readings"),
    AlertType.DEBIT: Message("alert-type-direct-debit"),
    AlertType.PRICES_MISSING: Message("alert-type-prices-missing"),
    AlertType.CARD_PAYMENT: Message("alert-type-card-payment"),
    AlertType.REFUSED_AT_PEER: Message("alert-type-refused-token-at-peer"),
}


class AlertChange(NamedTuple):
    """An alert that has opened or cleared since the last email."""

    id: int
    condition: str
    subject: str
    text: Message
    opened_at: datetime
    cleared_at: datetime | None
    was_mailed: bool  # its opening was

    @property
    def at(self) -> datetime:
        """When it changed."""
        return self.cleared_at or self.opened_at

    @property
    def is_urgent(self) -> bool:
        """Whether it is a danger that nobody has been told of yet."""
        return self.condition in _URGENT and not self.was_mailed

    def is_news(self, now: datetime) -> bool:
        """Return whether it is worth an email. A small fault that came and went unseen is not."""
        if self.cleared_at is None:
            return True
        return (self.was_mailed or self.is_urgent) and now - self.cleared_at < timedelta(days=1)


def is_due(changes: Sequence[AlertChange], now: datetime, last_urgent_at: datetime | None) -> bool:
    """Return whether to send the digest now. A fault that keeps coming and going is urgent once in each quiet time."""
    may_hurry = last_urgent_at is None or now - last_urgent_at >= _QUIET
    if may_hurry and any(change.is_urgent and now - change.opened_at >= _URGENT_WAIT for change in changes):
        return True
    times = [change.at for change in changes]
    return now - max(times) >= _QUIET or now - min(times) >= _MAX_WAIT


def compose(
    language: Language, place: str, changes: Sequence[AlertChange], zone: ZoneInfo, dashboard_url: str
) -> tuple[str, str]:
    """Return the digest's subject and its text."""
    opened, cleared = [c for c in changes if not c.was_mailed], [c for c in changes if c.was_mailed]
    groups = _by_type(opened or cleared).items()
    counts = [
        Message("digest-count", type=name, which=len(some) if some[1:] else some[0].subject) for name, some in groups
    ]
    subject = Message("digest-subject" if opened else "digest-subject-cleared", place=place, alerts=counts)
    sections = (Message("digest-new"), opened), (Message("digest-cleared"), cleared)
    lists = [[language.message(line) for line in (title, *_lines(of, zone))] for title, of in sections if of]
    footer = language.message(Message("digest-footer", zone=zone.key, url=dashboard_url))
    return language.message(subject), "\n\n".join([*("\n- ".join(map(printable, lines)) for lines in lists), footer])


def _by_type(changes: Sequence[AlertChange]) -> dict[Message, list[AlertChange]]:
    """Group changes under the name of their type, urgent ones first."""
    groups: dict[Message, list[AlertChange]] = {}
    for change in sorted(changes, key=lambda change: not change.is_urgent):
        groups.setdefault(TYPE_NAMES.get(change.condition) or Message.of(change.condition), []).append(change)
    return groups


def _lines(changes: Sequence[AlertChange], zone: ZoneInfo) -> Iterator[Message]:
    for name, some in _by_type(changes).items():
        for change in some[:_MAX_LINES]:
            at = (change.at if change.was_mailed else change.opened_at).astimezone(zone)
            alert = Message("digest-alert", at=at, type=name, subject=change.subject)
            code = "digest-came-and-went" if change.cleared_at else "digest-opened"
            yield alert if change.was_mailed else Message(code, alert=alert, text=change.text)
        if len(some) > _MAX_LINES:
            yield Message("digest-more", count=len(some) - _MAX_LINES, type=name)
