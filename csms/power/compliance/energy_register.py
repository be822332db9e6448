"""Judging an EVSE by its energy register, which is all that a charger has to report.

The register is compared with the limits, added up over the same time. So it needs no clock of the charger's, and it
also shows what was drawn while the charger was away.
"""

from typing import NamedTuple

from csms.power.evse.measured_current import is_within

_MAX_MARKS = 12
_MAX_LAG_SECONDS = 60  # by which a register may be behind its meter
_MIN_SECONDS = 25  # over less, whole watt-hours say too little
_STILL_SECONDS = 90
_PLAUSIBLE = 1.5  # times the rating; more is a jump of the register


class RegisterChange(NamedTuple):
    """The moment at which a register first showed a value."""

    wh: float
    monotonic: float
    allowed: float  # amp-seconds, since any fixed time
    lead: float  # the amp-seconds that were allowed before it, and that the value may not have included


class RegisterEstimate(NamedTuple):
    amp_sum: float  # the recent mean, added up over the phases
    exceeds: bool | None  # None if it cannot tell yet
    start_time: float  # from when that mean is taken


class EnergyRegisterCheck:
    def __init__(self) -> None:
        self._marks: list[RegisterChange] = []
        self._latest: RegisterChange | None = None

    def begin_at(self, mark: RegisterChange) -> None:
        self._marks.clear()
        self._marks.append(mark)
        self._latest = mark

    def read(
        self, mark: RegisterChange, wh_an_amp_second: float, phases: int, rating: float, *, is_live: bool
    ) -> RegisterEstimate | None:
        """A reading from a queue is judged, but it is no mark to measure from: nobody knows what was allowed then."""
        most_lead, latest = _MAX_LAG_SECONDS * rating, self._latest
        mark = mark._replace(lead=min(mark.allowed - latest.allowed, most_lead) if latest else mark.lead)
        verdict = self._verdict(mark, wh_an_amp_second, phases, rating) if self._marks else None
        if not is_live:
            if verdict and verdict.exceeds:
                self._marks.clear()
            return verdict
        if not self._marks or mark.wh < self._marks[-1].wh or (verdict and verdict.exceeds):
            self.begin_at(mark)
        elif mark.wh > self._marks[-1].wh:
            self._marks.append(mark)
            del self._marks[:-_MAX_MARKS]
        self._latest = mark
        return verdict

    def _verdict(
        self, mark: RegisterChange, wh_an_amp_second: float, phases: int, rating: float
    ) -> RegisterEstimate | None:
        def amps_since(earlier: RegisterChange, less_wh: float = 0) -> float:
            return (mark.wh - earlier.wh - less_wh) / (wh_an_amp_second * phases * (mark.monotonic - earlier.monotonic))

        def allowed_since(earlier: RegisterChange, more: float = 0) -> float:
            return (mark.allowed - earlier.allowed + more) / (mark.monotonic - earlier.monotonic)

        last = self._marks[-1]
        if mark.wh <= last.wh:
            return (
                RegisterEstimate(0, False, last.monotonic)
                if mark.wh == last.wh and mark.monotonic > last.monotonic + _STILL_SECONDS
                else None
            )
        if not (marks := [each for each in self._marks if each.monotonic <= mark.monotonic - _MIN_SECONDS]):
            return None
        recent = marks[-1]
        amps = amps_since(recent)
        if amps_since(recent, _resolution_wh(mark.wh, recent.wh)) > _PLAUSIBLE * rating * 3 / phases:
            self._marks.clear()
            return None
        if is_within(amps, allowed_since(recent)):
            return RegisterEstimate(amps * phases, False, recent.monotonic)
        is_sure = any(
            not is_within(amps_since(each, _resolution_wh(mark.wh, each.wh)), allowed_since(each, each.lead))
            for each in marks
        )
        return RegisterEstimate(amps * phases, is_sure or None, recent.monotonic)


def _resolution_wh(*values: float) -> int:
    return next((step for step in (1000, 100, 10) if not any(value % step for value in values)), 1)
