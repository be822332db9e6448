"""The exact solution of equations 2, 6 and 8 of Turitsyn, Sinitsyn, Backhaus and Chertkov (2010).

Of n cars that are charging, Binomial(n, 1 − exp(−μτ)) finish within an interval. Of those that start in it,
Poisson(q) are still charging at its end, where q = λτ (1 − exp(−μτ)) / μτ. The chance of an overload is then a sum of
positive terms, so it keeps its precision however small it is.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainc, gammaincinv, gammaln

from csms.common.errors import Invalid
from csms.power.feeders.model import MAX_CAPACITY, FeederModel

_LOG_FACTORIALS = gammaln(np.arange(1, MAX_CAPACITY + 2))
_NEGLIGIBLE = 1e-14  # of the overload probability
_TOLERANCE = 1e-6  # of Newton's last step, which leaves an error of about its square
_MAX_STEPS = 200


@dataclass(frozen=True)
class RateTable:
    """A feeder's rate for each number of charging cars, and the part of its capacity that is then used."""

    starts_per_interval: tuple[float, ...]  # λ(n)·τ, for n from 0 to the capacity less one
    constant_starts_per_interval: float  # for chargers that hear no broadcast
    constant_utilisation: float
    variable_utilisation: float  # the lower bound n*/N


def starts_per_interval(feeder: FeederModel, charging: int) -> float:
    """Return the safe rate λ(n)·τ while n cars are charging. It takes under a millisecond."""
    if charging < 0:
        raise Invalid("feeder-negative-count", field="charging")
    return _staying(feeder, charging) * _starts_per_staying(feeder) if charging < feeder.capacity else 0.0


def rate_table(feeder: FeederModel) -> RateTable:
    """Return the rates for all n, with the utilisation that they give."""
    staying: list[float] = []
    for charging in range(feeder.capacity):
        guess = staying[-1] ** 2 / staying[-2] if charging >= 2 else None
        staying.append(_staying(feeder, charging, guess))
    starts = np.array(staying) * _starts_per_staying(feeder)
    # With nobody charging, q is the mean of a Poisson variable with the given tail, as in equation 2.
    mean = staying[0]
    balance = _balance(starts, feeder.mu_tau)
    return RateTable(tuple(starts.tolist()), mean * feeder.mu_tau, mean / feeder.capacity, balance / feeder.capacity)


def _starts_per_staying(feeder: FeederModel) -> float:
    return feeder.mu_tau / -math.expm1(-feeder.mu_tau)


def _balance(starts: NDArray[np.float64], mu_tau: float) -> float:
    """Solve equation 8 for the n at which as many start as finish. Straight lines keep a convex table convex."""
    counts = np.arange(len(starts) + 1)
    return float(np.interp(0, mu_tau * counts - np.append(starts, 0), counts))


def _staying(feeder: FeederModel, charging: int, guess: float | None = None) -> float:
    """Solve equation 6 for q, by Newton's method on logarithms, within a bracket."""
    finishing, chances = _finishing(feeder, charging)
    enough = feeder.capacity - charging + finishing  # the newcomers that would then overload it
    at_most = chances.cumsum()
    low, high = (math.log(gammaincinv(count, feeder.overload)) for count in (enough[0], enough[-1]))
    log_factorials = _LOG_FACTORIALS[enough - 1]
    log_q = min(max(math.log(guess), low), high) if guess else (low + high) / 2
    for _ in range(_MAX_STEPS):
        q = math.exp(log_q)
        one_short = np.exp((enough - 1) * log_q - q - log_factorials)
        risk = float(one_short[1:] @ at_most[:-1] + gammainc(enough[-1], q) * at_most[-1])
        slope = q * float(one_short @ chances)
        low, high = (log_q, high) if risk < feeder.overload else (low, log_q)
        step = math.log(feeder.overload / risk) * risk / slope if risk and slope else math.inf
        if abs(step) < _TOLERANCE:
            return math.exp(log_q + step)
        log_q = log_q + step if low < log_q + step < high else (low + high) / 2
    return math.exp(low)


def _finishing(feeder: FeederModel, charging: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Return each number of cars that may finish within the interval, and its probability."""
    leaves, surprise = -math.expm1(-feeder.mu_tau), -math.log(feeder.overload * _NEGLIGIBLE)
    mean = charging * leaves
    # By Bernstein's inequality, the numbers further than this from the mean are negligible together.
    reach = surprise / 3 + math.sqrt(surprise**2 / 9 + 2 * surprise * mean * (1 - leaves))
    counts = np.arange(max(0, math.floor(mean - reach)), min(charging, math.ceil(mean + reach)) + 1, dtype=np.int64)
    ways = _LOG_FACTORIALS[charging] - _LOG_FACTORIALS[counts] - _LOG_FACTORIALS[charging - counts]
    return counts, np.exp(ways + counts * math.log(leaves) - (charging - counts) * feeder.mu_tau)
