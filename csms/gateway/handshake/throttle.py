"""Limits on wrong passwords from chargers."""

import sys

from csms.auth.login_throttle import network_of
from csms.common.rate_limit import TokenBucket

# One network gets a fifth of what all get together, so a stranger needs more than five to keep a charger out.
_AT_ONCE_A_NETWORK, _SECONDS_A_NETWORK = 10, 5
_AT_ONCE_A_CHARGER, _SECONDS_A_CHARGER = 100, 1
_MAX_WAIT_SECONDS, _TIDY_SECONDS = 10, 60

_Source = tuple[int, str | None]  # a charger and a network; None stands for any


class PasswordThrottle:
    """The network from which a charger last logged in is not held up by failures from any other."""

    def __init__(self) -> None:
        self._allowances: dict[_Source, TokenBucket] = {}
        self._usual_networks: dict[int, str] = {}
        self._tidied_at = 0.0

    def take_turn(self, charger_id: int, address: str, tick: float) -> float | None:
        """The seconds to wait before the password is checked; None if it may not be checked at all.

        It counts as wrong from now on, so that guesses sent all at once count too.
        """
        if tick - self._tidied_at > _TIDY_SECONDS:
            self._allowances = {source: a for source, a in self._allowances.items() if not a.is_full(tick)}
            self._tidied_at = tick
        allowances = self._of(charger_id, network_of(address))
        wait = max(allowance.seconds_until_free(tick) for allowance in allowances.values())
        if wait > _MAX_WAIT_SECONDS:
            return None
        for allowance in allowances.values():
            allowance.spend(tick)
        self._allowances |= allowances
        return wait

    def was_right(self, charger_id: int, address: str, tick: float) -> None:
        network = network_of(address)
        for source, allowance in self._of(charger_id, network).items():
            allowance.refund()
            if allowance.is_full(tick):
                self._allowances.pop(source, None)
        self._usual_networks[charger_id] = sys.intern(network)

    def _of(self, charger_id: int, network: str) -> dict[_Source, TokenBucket]:
        fresh: dict[_Source, TokenBucket] = {
            (charger_id, network): TokenBucket(1 / _SECONDS_A_NETWORK, _AT_ONCE_A_NETWORK)
        }
        if self._usual_networks.get(charger_id) != network:
            fresh[charger_id, None] = TokenBucket(1 / _SECONDS_A_CHARGER, _AT_ONCE_A_CHARGER)
        return {source: self._allowances.get(source, allowance) for source, allowance in fresh.items()}
