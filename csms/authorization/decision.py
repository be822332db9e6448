"""What is decided about a token, and the topics that say when a decision may have changed."""

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from enum import StrEnum
from typing import Any, NamedTuple

from csms.authorization.levels import highest, is_emergency
from csms.bus import Topic
from csms.languages.displays import DisplayText

ACCESS_CHANGED = Topic[None]("access.changed")
"""A token or a grant has changed, so running charging sessions and local lists must be checked again."""
LISTS_CHANGED = Topic[int | None]("lists.changed")
"""Only what chargers should know while offline has changed: for the charger with this id, or with None for all."""
PARTNER_TOKENS_CHANGED = Topic[int]("partner-tokens.changed")
"""The peer with this id has changed a token that chargers may know."""


class TokenStatus(StrEnum):
    """Whether a token is accepted, or why not. Each adapter turns it into its version's AuthorizationStatus."""

    ACCEPTED = "accepted"
    BLOCKED = "blocked"
    EXPIRED = "expired"
    NO_CREDIT = "no-credit"
    OVERDUE = "overdue"
    UNKNOWN = "unknown"
    NOT_HERE = "not-at-this-site"
    IN_USE = "in-use"
    RESERVED = "reserved-for-another"


class TransactionStart(NamedTuple):
    """The time and the EVSE of the transaction that a token is presented for. An Authorize request has none."""

    at: datetime
    evse_number: int | None

    def was_queued(self, now: datetime) -> bool:
        """Return whether it arrives so late that it must have waited in the queue of a charger that was offline."""
        return self.at < now - timedelta(minutes=2)


class TokenInfo(NamedTuple):
    """What a charger is told about a token: OCPP's idTagInfo or idTokenInfo."""

    status: TokenStatus
    parent: str | None = None
    cached_until: datetime | None = None
    prices: DisplayText | None = None
    language: str | None = None  # the tag of the driver's own. Without one, the charger's menus keep theirs


class GuestToken(NamedTuple):
    """What a home has said of a guest's token, in a protocol that tells more than its id."""

    contract_id: str
    details: dict[str, Any]  # the protocol's own, for the bill
    parent: str | None = None
    is_card: bool = True  # otherwise its id works only in its home's commands
    works_offline: bool = True  # it may be accepted without its home's answer
    party: str | None = None  # its home, of the several that may be behind one peer

    @classmethod
    def of(cls, stored: dict[str, Any] | None) -> "GuestToken | None":
        """Read a column `guest_token`."""
        return cls(**stored) if stored else None


@dataclass(frozen=True, slots=True)
class Decision:
    """The result of authorizing a token: its status, whose it is, and its priority level."""

    status: TokenStatus
    userid: str  # for a Service token, the id inside it
    token_id: int | None = None
    driver_id: int | None = None
    peer_id: int | None = None
    authorization_id: int | None = None
    priority: str | None = None
    parent: str | None = None
    valid_until: datetime | None = None
    max_concurrent: int | None = None
    reservation_id: int | None = None
    vehicle: str | None = None
    home_level: str | None = None  # the level that a guest's trusted home gives, before the site's cap
    authority_level: str | None = None  # the same from a priority authority
    driver_language: str | None = None
    provider_language: str | None = None  # for the display, if the driver has none
    began_offline: bool = False  # it is refused now, but has charged while nobody could be asked
    outsider: bool = False  # it would be accepted, but the charger's owner does not take this owner's or peer's cards
    pin: str | None = field(default=None, repr=False)  # if the token was named by that, and not by its id
    guest_token: GuestToken | None = field(default=None, repr=False)

    @property
    def party(self) -> str | None:
        """A guest's home, where their peer may stand for several."""
        return self.guest_token.party if self.guest_token else None

    @property
    def stored_guest_token(self) -> dict[str, Any] | None:
        """The value for a column `guest_token`."""
        return self.guest_token._asdict() if self.guest_token else None

    @property
    def accepted(self) -> bool:
        """Whether the token may charge."""
        return self.status is TokenStatus.ACCEPTED

    @property
    def emergency(self) -> bool:
        """Whether it charges as an emergency vehicle."""
        return is_emergency(self.priority)

    @property
    def peer_level(self) -> str | None:
        """The highest level that its home or a priority authority gives, before the site's cap."""
        return highest([self.home_level, self.authority_level])

    @property
    def needs_emergency_level(self) -> bool:
        """Whether it is refused for a reason that does not hold for an emergency vehicle."""
        is_kept_out = self.outsider and not self.accepted
        return is_kept_out or self.status in (TokenStatus.RESERVED, TokenStatus.NO_CREDIT, TokenStatus.OVERDUE)

    def for_guest(self, token: GuestToken | None) -> "Decision":
        """Return a copy with what a guest's home has said of their token, if anything."""
        return replace(self, guest_token=token, parent=token.parent) if token else self

    def as_refusal(self, status: TokenStatus) -> "Decision":
        """Return a copy that is refused, and so has no priority."""
        return replace(self, status=status, priority=None)
