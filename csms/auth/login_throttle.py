"""Limits on wrong passwords."""

import contextlib
import ipaddress
import math

from csms.common.errors import TooMany
from csms.common.rate_limit import TokenBucket

_PRUNE_SECONDS = 60

_Source = tuple[str | None, str | None]  # a name and a network; None stands for any


class LoginThrottle:
    """Limits guesses for each name, for each network, and for each pair of the two.

    The limit on a pair is the tightest, so that a single stranger cannot lock a user out.
    """

    def __init__(self) -> None:
        self._buckets: dict[_Source, TokenBucket] = {}
        self._pruned_at = -math.inf

    def count(self, name: str, address: str, tick: float) -> None:
        """Count a guess, or raise `TooMany`. Call it before the check, so that guesses sent all at once count too."""
        if tick - self._pruned_at > _PRUNE_SECONDS:
            self._buckets = {source: bucket for source, bucket in self._buckets.items() if not bucket.is_full(tick)}
            self._pruned_at = tick
        buckets = self._buckets_for(name, address)
        if wait := math.ceil(max(bucket.seconds_until_free(tick) for bucket in buckets.values())):
            raise TooMany("too-many-wrong-passwords", seconds=wait, retry_seconds=wait)
        for bucket in buckets.values():
            bucket.spend(tick)
        self._buckets |= buckets

    def refund(self, name: str, address: str) -> None:
        """Take back the count of a password that was right."""
        for bucket in self._buckets_for(name, address).values():
            bucket.refund()

    def _buckets_for(self, name: str, address: str) -> dict[_Source, TokenBucket]:
        network = network_of(address)
        fresh: dict[_Source, TokenBucket] = {
            (name, network): TokenBucket(per_second=1 / 60, burst=5),
            (None, network): TokenBucket(per_second=1 / 10, burst=20),
            (name, None): TokenBucket(per_second=1 / 20, burst=30),
        }
        return {source: self._buckets.get(source, bucket) for source, bucket in fresh.items()}


def network_of(address: str) -> str:
    """Return an IPv4 address as it is, and an IPv6 address as its /64, all of which one caller has."""
    if ":" not in address:
        return address
    with contextlib.suppress(ValueError):
        parsed = ipaddress.IPv6Address(address)
        return str(parsed.ipv4_mapped or ipaddress.IPv6Network((int(parsed), 64), strict=False))
    return address
