"""What chargers report of a transaction's start and stop, in the same form for every OCPP version."""

import hashlib
from datetime import datetime
from typing import NamedTuple

from csms.sessions.clocks import Lateness


class ChargerTime(NamedTuple):
    """A charger's timestamp: the time that we take it for, and its text as it was sent."""

    at: datetime
    text: str
    estimated: bool = False  # it made no sense, so the time of receipt stands in
    ahead_seconds: float = 0  # it lay in the future, so the time of receipt stands in


class StartEvent(NamedTuple):
    """The start of a transaction: OCPP's `StartTransaction`, or a `TransactionEvent` of the type `Started`."""

    transaction_id: str | None  # None where the version leaves it to us
    evse_number: int | None
    stamp: ChargerTime
    meter_wh: float | None
    token: str | None

    def digest(self) -> str:
        """Return a hash by which a repeat of this start is recognised."""
        return _digest("start", self.transaction_id, self.evse_number, self.stamp.text, self.meter_wh, self.token)


class StopEvent(NamedTuple):
    """The end of a transaction: OCPP's `StopTransaction`, or a `TransactionEvent` of the type `Ended`."""

    transaction_id: str
    evse_number: int | None
    stamp: ChargerTime
    meter_wh: float | None
    reason: str | None
    token: str | None
    may_be_misnumbered: bool = False  # we gave out the id, and the charger may not have heard it
    lateness: Lateness | None = None  # of its connection's timestamps

    def digest(self) -> str:
        """Return a hash by which a repeat of this stop is recognised."""
        return _digest("stop", self.transaction_id, self.stamp.text, self.meter_wh)


def _digest(*content: object) -> str:
    """Return a hash of what the charger wrote. A repeat may carry a new message id, so that cannot be used."""
    return hashlib.sha256(repr(content).encode()).hexdigest()[:32]
