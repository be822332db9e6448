"""Rate limits for the routes that need no sign-in and that make work: those of paying by card."""

import math

from aiohttp import web

from csms.auth.login_throttle import network_of
from csms.common.clock import Clock
from csms.common.errors import TooMany
from csms.common.rate_limit import TokenBucket
from csms.web.requests import client_address

_MAX_NETWORKS = 10_000


class NetworkLimit:
    """A token bucket for each network that calls."""

    def __init__(self, clock: Clock, *, per_second: float, burst: int) -> None:
        self._clock, self._per_second, self._burst = clock, per_second, burst
        self._buckets: dict[str, TokenBucket] = {}

    def spend(self, request: web.Request) -> None:
        """Count a request, or raise `TooMany`."""
        network, tick = network_of(client_address(request)), self._clock.monotonic()
        # The newest comes last, so that the longest unused can go.
        self._buckets[network] = bucket = self._buckets.pop(network, None) or TokenBucket(self._per_second, self._burst)
        if len(self._buckets) > _MAX_NETWORKS:
            del self._buckets[next(iter(self._buckets))]
        if wait := bucket.seconds_until_free(tick):
            raise TooMany("checkout-too-many", retry_seconds=math.ceil(wait))
        bucket.spend(tick)


class PublicLimits:
    """The limits of one server. Many phones share one address, so they leave room."""

    def __init__(self, clock: Clock) -> None:
        self.pages = NetworkLimit(clock, per_second=5, burst=100)
        self.buttons = NetworkLimit(clock, per_second=0.5, burst=20)
        self.payments = NetworkLimit(clock, per_second=0.05, burst=15)
        self.webhooks = NetworkLimit(clock, per_second=20, burst=200)


PUBLIC_LIMITS = web.AppKey[PublicLimits]("public limits")
