"""Whether prices are of the size of prices for a kWh, and not of those for a MWh or in cents."""

import statistics
from collections.abc import Sequence
from decimal import Decimal

from csms.common.money import MAX_PER_KWH, worth_of

# In euros for a kWh. Single hours reach the exchanges' limits, of about 5 and -0.6, so most rules judge many hours.
_MAX_IN_ONE_HOUR, _MIN_IN_ONE_HOUR = 2 * MAX_PER_KWH, Decimal(-1)
# Nordic prices for a MWh can be as low as 1. So with no unit, a day as dear as those of the crisis of 2022 is a doubt.
_HIGH_MEDIAN, _HIGH_QUARTER = Decimal("0.6"), Decimal(1)


def are_too_high(per_kwh: Sequence[Decimal], currency: str, *, unit_is_stated: bool) -> bool:
    euros = sorted(price / worth_of(1, currency) for price in per_kwh)
    if unit_is_stated:
        return statistics.median(euros) > MAX_PER_KWH or max(map(abs, euros)) > _MAX_IN_ONE_HOUR
    is_dear = statistics.median(euros) > _HIGH_MEDIAN or euros[(len(euros) - 1) * 3 // 4] > _HIGH_QUARTER
    return is_dear or euros[-1] > _MAX_IN_ONE_HOUR or euros[0] < _MIN_IN_ONE_HOUR


def look_like_per_kwh(written: Sequence[Decimal], currency: str) -> bool:
    """Of numbers that are said to be for a MWh, or in cents."""
    return any(written) and not are_too_high(written, currency, unit_is_stated=False)
