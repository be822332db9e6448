"""The cars that usually come to a site. Without them, every forecast would be too early."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from statistics import median

from csms.power.prediction.departure import PastStay
from csms.power.ready_times.model import HORIZON, LaterArrival

HISTORY = timedelta(days=14)

_DAY = timedelta(days=1)
_MIN_DAYS = 2


def usual_arrivals(stays: Sequence[PastStay], now: datetime) -> list[LaterArrival]:
    """Return the arrivals of a usual day, for each day up to the horizon.

    The latest whole days are laid over one another. If there are seven, each seven arrivals that follow one another on
    the clock become one car, with their median stay and energy.
    """
    days = min(HISTORY, now - min((stay.arrived_at for stay in stays), default=now)) // _DAY
    if days < _MIN_DAYS:
        return []
    since = now - days * _DAY
    # From midnight, so that the groups stay the same as time passes.
    recent = sorted((stay for stay in stays if stay.arrived_at >= since), key=lambda stay: stay.arrived_at.time())
    arrivals = []
    for first in range(0, len(recent) - days // 2, days):
        group = recent[first : first + days]
        ahead = (group[len(group) // 2].arrived_at - now) % _DAY
        hours, energy_wh = median(stay.hours for stay in group), median(stay.energy_wh for stay in group)
        arrivals += [LaterArrival((ahead + n * _DAY).total_seconds(), hours, energy_wh) for n in range(HORIZON // _DAY)]
    return sorted(arrivals)
