"""Limits on wrong passwords."""

import contextlib
import ipaddress
import math

from csms.common.errors import TooMany
from csms.common.rate_limit import TokenBucket

_TIDY_SECONDS = 60

_Source = tuple[str | None, str | None]  # a name and a network; None stands for any


class LoginThrottle:
    """The tightest limit is on one name from one network, so that a single stranger cannot lock its owner out."""

    def __init__(self) -> None:
        self._allowances: dict[_Source, TokenBucket] = {}
        self._tidied_at = -math.inf

    def count(self, name: str, address: str, tick: float) -> None:
        """Before the password is checked, so that guesses sent all at once count too."""
        if tick - self._tidied_at > _TIDY_SECONDS:
            self._allowances = {source: a for source, a in self._allowances.items() if not a.is_full(tick)}
            self._tidied_at = tick
        allowances = self._of(name, address)
        if wait := math.ceil(max(allowance.seconds_until_free(tick) for allowance in allowances.values())):
            raise TooMany(f"too many wrong passwords; try again in {wait} s", retry_seconds=wait)
        for allowance in allowances.values():
            allowance.spend(tick)
        self._allowances |= allowances

    def forgive(self, name: str, address: str) -> None:
        for allowance in self._of(name, address).values():
            allowance.refund()

    def _of(self, name: str, address: str) -> dict[_Source, TokenBucket]:
        network = network_of(address)
        fresh: dict[_Source, TokenBucket] = {
            (name, network): TokenBucket(per_second=1 / 60, burst=5),
            (None, network): TokenBucket(per_second=1 / 10, burst=20),
            (name, None): TokenBucket(per_second=1 / 20, burst=30),
        }
        return {source: self._allowances.get(source, allowance) for source, allowance in fresh.items()}


def network_of(address: str) -> str:
    """Whoever has one IPv6 address has the whole /64."""
    if ":" not in address:
        return address
    with contextlib.suppress(ValueError):
        parsed = ipaddress.IPv6Address(address)
        return str(parsed.ipv4_mapped or ipaddress.IPv6Network((int(parsed), 64), strict=False))
    return address
