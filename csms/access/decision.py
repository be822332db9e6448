"""What is decided about a token."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, get_args

from csms.bus import Topic

# A token or a grant has changed, so running charging sessions should be looked at again.
ACCESS_CHANGED = Topic[None]("access.changed")

EmergencyLevel = Literal["1", "2", "3", "4", "5"]
EMERGENCY_LEVELS: tuple[str, ...] = get_args(EmergencyLevel)


class Status(StrEnum):
    ACCEPTED = "accepted"
    BLOCKED = "blocked"
    EXPIRED = "expired"
    NO_CREDIT = "no-credit"
    UNKNOWN = "unknown"


@dataclass(frozen=True, slots=True)
class Decision:
    status: Status
    userid: str  # for a Service token, the id inside it
    token_id: int | None = None
    driver_id: int | None = None
    peer_id: int | None = None
    authorization_id: int | None = None
    priority: str | None = None

    @property
    def accepted(self) -> bool:
        return self.status is Status.ACCEPTED
