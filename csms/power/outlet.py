"""One EVSE, as the controller sees it."""

import math
from collections.abc import Iterator, Mapping
from typing import Self

from csms.power.facts import EvseFacts, Purpose, SiteFacts, StoredLimit
from csms.power.held import HeldLimit, Moment
from csms.power.policies import Car
from csms.power.prediction import Outlook, Stay
from csms.power.schedules import constant
from csms.power.wiring import Line

# A reading may have been taken some seconds before it arrives, while the car was still following.
_READING_DELAY_SECONDS = 10
# With no charging session to end, nothing else would clear what the meter once showed.
_IDLE_OVERDRAW_SECONDS = 15 * 60


class Outlet:
    __slots__ = (
        "_overdraw", "_overdraw_tick", "_switched_tick", "counted_amps", "default", "facts", "lines", "raised_tick",
        "reason", "share", "transaction",
    )  # fmt: skip

    def __init__(self, facts: EvseFacts, now: Moment) -> None:
        self.facts = facts
        self.lines: tuple[Line, ...] = ()
        self.default = self._unknown()
        self.transaction = self._unknown() if facts.session else None
        self.share, self.reason = 0, ""
        self.counted_amps = 0.0  # `may_draw` at the latest step
        self.raised_tick, self._switched_tick = -math.inf, now.tick
        self._overdraw, self._overdraw_tick = 0, -math.inf

    @classmethod
    def restored(cls, facts: EvseFacts, stored: Mapping[Purpose, StoredLimit], now: Moment) -> Self:
        """A decrease may have gone out without being stored, so a stored limit is only an upper bound."""
        outlet = cls(facts, now)
        if (default := stored.get("default")) and default.boots == facts.boots:
            outlet.default = HeldLimit.at_most(default.bound)
        running = stored.get("transaction")
        if facts.session and running and (running.boots, running.session_id) == (facts.boots, facts.session.id):
            outlet.transaction = HeldLimit.at_most(running.bound)
            outlet.share = int(outlet.transaction.ceiling(now))
        return outlet

    def update(self, facts: EvseFacts, now: Moment) -> None:
        before, self.facts = self.facts, facts
        if (facts.session and facts.session.id) != (before.session and before.session.id):
            # A new car starts under the default, if that was in place.
            inherited = self._unknown() if self.default.doubts and self.default.ceiling(now) else HeldLimit()
            self.transaction = inherited if facts.session else None
            self.share, self._overdraw, self.raised_tick, self._switched_tick = 0, 0, -math.inf, now.tick
        if facts.boots != before.boots:
            self.default = self._unknown()
            self.transaction = self._unknown() if facts.session else None
        elif facts.connections != before.connections:
            for _, limit in self.limits():
                limit.reconnected()
        if facts.max_amps > before.max_amps:
            for _, limit in self.limits():
                if limit.doubts.get(0) == constant(before.max_amps):
                    limit.doubts[0] = constant(facts.max_amps)

    def limits(self) -> Iterator[tuple[Purpose, HeldLimit]]:
        yield "default", self.default
        if self.transaction:
            yield "transaction", self.transaction

    def holds(self, now: Moment) -> float:
        """The default counts even during a charging session: the next car could start under it before we can act."""
        return max(self.overdraw(now), *(limit.ceiling(now) for _, limit in self.limits()))

    def may_draw(self, now: Moment) -> float:
        return max(self.overdraw(now), *(limit.may_draw(now) for _, limit in self.limits()))

    def steerable(self, now: Moment) -> bool:
        return self.facts.online and not self.overdraw(now) and all(limit.responds(now) for _, limit in self.limits())

    def overdraw(self, now: Moment) -> int:
        """What the meter shows, where that is more than the charger said it would allow."""
        if self.facts.session and self.facts.session.unrestrained:
            return math.ceil(self.facts.max_amps)
        lapsed = self.transaction is None and now.tick > self._overdraw_tick + _IDLE_OVERDRAW_SECONDS
        return 0 if lapsed else self._overdraw

    def expects(self, amps: float) -> bool:
        """A quick test that spares `measured` nearly every reading."""
        return amps <= self.counted_amps and not self._overdraw

    def measured(self, amps: float, now: Moment) -> bool:
        """Take note of a reading, and say whether it shows something new."""
        before = self.overdraw(now)
        allowed = max(limit.may_draw(now) for _, limit in self.limits())
        if amps <= allowed * 1.1 + 0.5:  # meters and cars are not exact
            self._overdraw = 0
        elif before or all(now.tick > limit.falling_until + _READING_DELAY_SECONDS for _, limit in self.limits()):
            self._overdraw, self._overdraw_tick = math.ceil(amps), now.tick
        return self.overdraw(now) != before

    def give(self, share: int, now: Moment) -> None:
        if bool(share) != bool(self.share):
            self._switched_tick = now.tick
        self.share = share

    def car(self, site: SiteFacts, now: Moment) -> Car | None:
        """The car that wants current here, if there is one."""
        facts, session = self.facts, self.facts.session
        if session is None or not session.allowed:
            return None
        stayed_hours = max(0.0, (now.at - session.started_at).total_seconds() / 3600)
        return Car(
            key=facts.id,
            lines=self.lines,
            min_amps=math.ceil(facts.min_amps),
            max_amps=math.floor(facts.max_amps),
            level=session.level,
            amps=self.share,
            seconds_since_switch=now.tick - self._switched_tick,
            stayed_hours=stayed_hours,
            outlook=Outlook(
                session.started_at,
                [Stay(session.started_at, hours, 0) for hours in session.past_stays_hours],
                [Stay(session.started_at, hours, 0) for hours in site.past_stays_hours],
            ),
            energy_wh=session.energy_wh,
            watts_per_amp=site.voltage * len(facts.phases),
        )

    def _unknown(self) -> HeldLimit:
        """Until an EVSE confirms a limit, it counts at its rating."""
        return HeldLimit.at_most(constant(self.facts.max_amps))
