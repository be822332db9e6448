"""Whether a version that a peer sends replaces our copy. There is no I/O here.

The later `last_updated` wins. But peers' clocks are wrong at times, and no wrong time may keep a change out for good.
"""

from datetime import datetime, timedelta
from typing import NamedTuple

_SLACK = timedelta(minutes=1)  # between two clocks that are right
_AHEAD, _FAR_AHEAD = timedelta(minutes=15), timedelta(days=1)
_LIST_LAG = timedelta(days=1)  # a peer's list may come from a cache


class Stored(NamedTuple):
    """The times of our copy."""

    last_updated: datetime  # by the peer's clock
    received_at: datetime  # by ours

    def yields_to_push(self, new: datetime, now: datetime) -> bool:
        """Say whether a pushed version replaces it. Within one second, many peers give every version the same time."""
        is_clock_corrected = self._may_be_followed_by(new) and new <= now + _SLACK
        return new >= self.last_updated or is_clock_corrected or self.last_updated > self.received_at + _FAR_AHEAD

    def yields_to_pull(self, new: datetime, asked_at: datetime) -> bool:
        """Say whether a version replaces it that is on a page which we asked for at some time."""
        if self.received_at > asked_at:  # a push has overtaken the page
            return new > self.last_updated
        is_settled = self.received_at < asked_at - _LIST_LAG
        return self.yields_to_push(new, asked_at) or self._may_be_followed_by(new) or is_settled

    def _may_be_followed_by(self, new: datetime) -> bool:
        """Say whether its time was in the future when it came, and the new version may have been made since."""
        return self.last_updated > self.received_at + _AHEAD and new >= self.received_at - _SLACK
