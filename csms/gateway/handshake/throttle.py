"""Rate limits on wrong passwords from chargers."""

import sys

from csms.auth.login_throttle import network_of
from csms.common.rate_limit import TokenBucket

# One network gets a fifth of what all get together, so a stranger needs more than five to keep a charger out.
_NETWORK_BURST, _NETWORK_SECONDS = 10, 5
_CHARGER_BURST, _CHARGER_SECONDS = 100, 1
_MAX_WAIT_SECONDS, _PRUNE_SECONDS = 10, 60

_Source = tuple[int, str | None]  # a charger and a network; None stands for any


class PasswordThrottle:
    """Limits password attempts for each charger: from each network, and from all networks together.

    The network from which a charger last logged in is not held up by failures from any other.
    """

    def __init__(self) -> None:
        self._buckets: dict[_Source, TokenBucket] = {}
        self._usual_networks: dict[int, str] = {}
        self._pruned_at = 0.0

    def reserve_attempt(self, charger_id: int, address: str, tick: float) -> float | None:
        """Return the seconds to wait before checking a password, or None if it may not be checked at all.

        The attempt counts as wrong until `note_success`, so that guesses sent all at once count too.
        """
        if tick - self._pruned_at > _PRUNE_SECONDS:
            self._buckets = {source: bucket for source, bucket in self._buckets.items() if not bucket.is_full(tick)}
            self._pruned_at = tick
        buckets = self._buckets_for(charger_id, network_of(address))
        wait = max(bucket.seconds_until_free(tick) for bucket in buckets.values())
        if wait > _MAX_WAIT_SECONDS:
            return None
        for bucket in buckets.values():
            bucket.spend(tick)
        self._buckets |= buckets
        return wait

    def note_success(self, charger_id: int, address: str, tick: float) -> None:
        """Take back the attempt, and remember its network as the charger's usual one."""
        network = network_of(address)
        for source, bucket in self._buckets_for(charger_id, network).items():
            bucket.refund()
            if bucket.is_full(tick):
                self._buckets.pop(source, None)
        self._usual_networks[charger_id] = sys.intern(network)

    def _buckets_for(self, charger_id: int, network: str) -> dict[_Source, TokenBucket]:
        fresh: dict[_Source, TokenBucket] = {(charger_id, network): TokenBucket(1 / _NETWORK_SECONDS, _NETWORK_BURST)}
        if self._usual_networks.get(charger_id) != network:
            fresh[charger_id, None] = TokenBucket(1 / _CHARGER_SECONDS, _CHARGER_BURST)
        return {source: self._buckets.get(source, bucket) for source, bucket in fresh.items()}
