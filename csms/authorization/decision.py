"""What is decided about a token."""

from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import NamedTuple

from csms.authorization.levels import is_emergency
from csms.bus import Topic

# A token or a grant has changed, so running charging sessions should be looked at again.
ACCESS_CHANGED = Topic[None]("access.changed")

# Only what chargers should know while offline has changed: for the one with this key, or with None for all.
LISTS_CHANGED = Topic[int | None]("lists.changed")


class TokenStatus(StrEnum):
    ACCEPTED = "accepted"
    BLOCKED = "blocked"
    EXPIRED = "expired"
    NO_CREDIT = "no-credit"
    UNKNOWN = "unknown"
    NOT_HERE = "not-at-this-site"
    IN_USE = "in-use"
    RESERVED = "reserved-for-another"


class TransactionStart(NamedTuple):
    """The transaction for which a token is shown, if it is more than a question."""

    at: datetime
    evse_number: int | None


class TokenInfo(NamedTuple):
    """What a charger is told about a token."""

    status: TokenStatus
    parent: str | None = None
    cached_until: datetime | None = None
    prices: str | None = None  # for its display


@dataclass(frozen=True, slots=True)
class Decision:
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
    home_level: str | None = None  # the level that a trusted peer gives, before the site's cap
    authority_level: str | None = None  # the same from a priority authority
    began_offline: bool = False  # it is refused now, but has charged while nobody could be asked
    pin: str | None = field(default=None, repr=False)  # if the token was named by that, and not by its id

    @property
    def accepted(self) -> bool:
        return self.status is TokenStatus.ACCEPTED

    @property
    def emergency(self) -> bool:
        return is_emergency(self.priority)
