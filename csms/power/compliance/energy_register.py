"""Judges an EVSE by its energy register, which is all that a charger has to report.

The register is compared with the limits, added up over the same time. So it needs no clock of the charger's, and it
also shows what was drawn while the charger was away.
"""

from typing import NamedTuple

from csms.power.evse.measured_current import is_within

_MAX_CHANGES = 12
_MAX_LAG_SECONDS = 60  # by which a register may be behind its meter
_MIN_SECONDS = 25  # over less, whole watt-hours say too little
_STILL_SECONDS = 90  # after this long with no change, the car draws nothing
_MAX_PLAUSIBLE = 1.5  # times the rating; more is a jump of the register


class RegisterChange(NamedTuple):
    """The moment at which a register first showed a value."""

    wh: float
    time: float
    allowed: float  # amp-seconds, since any fixed time
    slack: float  # the amp-seconds that were allowed before it, and that the value may not have included


class RegisterEstimate(NamedTuple):
    """The mean current that a register shows, from `start_time` until now."""

    total_amps: float  # added up over the phases
    phases: int  # over which that may be spread
    exceeds: bool | None  # whether that is above the limits; None if it cannot tell yet
    start_time: float


class EnergyRegisterCheck:
    """Keeps the latest changes of one EVSE's register, and measures each new value against them."""

    def __init__(self) -> None:
        self._changes: list[RegisterChange] = []
        self._latest: RegisterChange | None = None

    def begin_at(self, change: RegisterChange) -> None:
        """Forget all earlier values."""
        self._changes, self._latest = [change], change

    def read(
        self, new: RegisterChange, wh_per_amp_second: float, phases: int, rating: float, *, is_live: bool
    ) -> RegisterEstimate | None:
        """Take in a value, and return what it shows, if anything.

        One from a queue is judged, but later ones are not measured from it: nobody knows what was allowed then.
        """
        if self._latest:
            new = new._replace(slack=min(new.allowed - self._latest.allowed, _MAX_LAG_SECONDS * rating))
        estimate = self._estimate(new, wh_per_amp_second, phases, rating) if self._changes else None
        if not is_live:
            if estimate and estimate.exceeds:
                self._changes.clear()
            return estimate
        if not self._changes or new.wh < self._changes[-1].wh or (estimate and estimate.exceeds):
            self.begin_at(new)
        elif new.wh > self._changes[-1].wh:
            self._changes.append(new)
            del self._changes[:-_MAX_CHANGES]
        self._latest = new
        return estimate

    def _estimate(
        self, new: RegisterChange, wh_per_amp_second: float, phases: int, rating: float
    ) -> RegisterEstimate | None:
        def amps_since(old: RegisterChange, less_wh: float = 0) -> float:
            return (new.wh - old.wh - less_wh) / (wh_per_amp_second * phases * (new.time - old.time))

        def allowed_since(old: RegisterChange, more: float = 0) -> float:
            return (new.allowed - old.allowed + more) / (new.time - old.time)

        last = self._changes[-1]
        if new.wh <= last.wh:
            is_still = new.wh == last.wh and new.time > last.time + _STILL_SECONDS
            return RegisterEstimate(0, phases, False, last.time) if is_still else None
        if not (earlier := [old for old in self._changes if old.time <= new.time - _MIN_SECONDS]):
            return None
        recent = earlier[-1]
        amps = amps_since(recent)
        if amps_since(recent, _resolution_wh(new.wh, recent.wh)) > _MAX_PLAUSIBLE * rating * 3 / phases:
            self._changes.clear()
            return None
        if is_within(amps, allowed_since(recent)):
            return RegisterEstimate(amps * phases, phases, False, recent.time)
        is_sure = any(
            not is_within(amps_since(old, _resolution_wh(new.wh, old.wh)), allowed_since(old, old.slack))
            for old in earlier
        )
        return RegisterEstimate(amps * phases, phases, is_sure or None, recent.time)


def _resolution_wh(*values: float) -> int:
    """Return the coarsest step in which a register that shows these values may count."""
    return next((step for step in (1000, 100, 10) if not any(value % step for value in values)), 1)
