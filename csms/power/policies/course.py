"""One car's part of a site's plan."""

from typing import NamedTuple

from csms.power.planning.model import SLOTS_PER_HOUR

_MARGIN_HOURS, _MARGIN_SHARE = 0.25, 0.1


class Course(NamedTuple):
    """Its times are hours since the car arrived, so a policy can follow it with no clock."""

    from_hours: float
    amps: tuple[int, ...]  # for each slot. The last goes on until the need is met, since cars take less than is offered
    is_trial: bool = False  # it starts early, to show how much it takes

    def amps_at(self, hours: float) -> int:
        return self.amps[min(int(self._slots_to(hours)), len(self.amps) - 1)]

    def amp_hours_after(self, hours: float) -> float:
        slot, part = divmod(self._slots_to(hours), 1)
        rest = self.amps[int(slot) :]
        return (sum(rest) - part * rest[0]) / SLOTS_PER_HOUR if rest else 0

    def resumes_hours(self, hours: float) -> float:
        """When it next has current."""
        slots = range(int(self._slots_to(hours)), len(self.amps))
        return next((self.from_hours + slot / SLOTS_PER_HOUR for slot in slots if self.amps[slot]), hours)

    def _slots_to(self, hours: float) -> float:
        return max(0.0, (hours - self.from_hours) * SLOTS_PER_HOUR + 1e-9)


# For a car that needs all that it can get.
UNHELD = Course(0, (10**6,))


def finish_hours(stay_hours: float) -> float:
    """A plan ends a little before the departure, which leaves time to make up for what went wrong."""
    return stay_hours - min(_MARGIN_HOURS, _MARGIN_SHARE * stay_hours)
