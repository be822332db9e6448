"""The controller's decisions against a made-up site full of faults. What counts is what its cars draw."""

import random
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

import pytest

from csms.fleet.dispatch import Outcome
from csms.power import held
from csms.power.facts import EvseFacts, SessionFacts, SiteFacts
from csms.power.held import Moment
from csms.power.policies import POLICIES
from csms.power.steering import Steering
from csms.power.wiring import Circuit, Wiring

START = datetime(2026, 3, 1, tzinfo=UTC)
STEP_SECONDS, FOLLOW_SECONDS = 0.5, 5


@dataclass
class Bay:
    id: int
    circuit_id: int
    phases: tuple
    online: bool = True
    fault: str | None = None
    connections: int = 1
    boots: int = 1
    default: float | None = None
    limit: float | None = None
    session: SessionFacts | None = None
    inbox: list = field(default_factory=list)
    offers: list = field(default_factory=list)

    def offer(self):
        return next(amps for amps in (self.limit, self.default, 32) if amps is not None) if self.session else 0

    def facts(self):
        ratings, counts = (6, 32), (self.connections, self.boots)
        return EvseFacts(
            self.id,
            1,
            self.id,
            "",
            self.circuit_id,
            self.phases,
            *ratings,
            True,
            self.online,
            True,
            *counts,
            self.session,
        )


class Site:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.policy = self.random.choice(["fair", "equal"])
        limits = [self.random.choice([10, 20, 32, 63]) for _ in range(3)]
        self.circuits = [Circuit(n, n - 1 if n else None, (limit,) * 3) for n, limit in enumerate(sorted(limits)[::-1])]
        self.wiring = Wiring(self.circuits)
        self.bays = [Bay(n, self.random.randrange(3), self.random.choice([(1, 2, 3), (1,), (2,)])) for n in range(6)]
        self.steering, self.stored, self.tick, self.sessions = Steering(), {}, 0.0, 0

    @property
    def now(self):
        return Moment(START + timedelta(seconds=self.tick), self.tick)

    def run(self, seconds, *, faults):
        """It returns the worst overload."""
        worst = 0
        for _ in range(int(seconds / STEP_SECONDS)):
            self.tick += STEP_SECONDS
            if faults and self.random.random() < 0.25:
                self.disturb(self.random.choice(self.bays))
            facts = SiteFacts(self.policy, 230, self.circuits, [bay.facts() for bay in self.bays], [])
            self.steering.update(facts, self.stored.values(), self.now)
            orders = self.steering.step(self.now)
            if any(not order.lowers for order in orders) or self.random.random() < 0.3:
                self.stored |= {limit[:2]: limit for limit in self.steering.to_store(self.now)}
            for order in orders:
                self.bays[order.outlet.facts.id].inbox.append(order)
            for bay in self.bays:
                if bay.inbox and self.random.random() < 0.7:
                    self.deliver(bay, bay.inbox.pop(0))
                bay.offers = (
                    [*bay.offers, bay.offer()][-int(FOLLOW_SECONDS / STEP_SECONDS) - 1 :] if bay.session else []
                )
            worst = max(worst, -min(self.left().values()))
        return worst

    def left(self):
        left = dict(self.wiring.limits)
        for bay in self.bays:
            for line in self.wiring.lines(bay.circuit_id, bay.phases):
                left[line] -= max(bay.offers, default=0)
        return left

    def deliver(self, bay, order):
        amps, stale = (
            order.sent.schedule[0].amps,
            order.transaction_id not in (None, bay.session and bay.session.transaction_id),
        )
        assert amps == 0 or 6 <= amps <= 32
        outcome = Outcome.ACCEPTED if bay.fault is None else Outcome.UNANSWERED
        if not bay.online:
            outcome = Outcome.NOT_SENT
        elif stale or bay.fault == "refuses":
            outcome = Outcome.REFUSED
        elif bay.fault != "deaf":
            setattr(bay, "default" if order.transaction_id is None else "limit", amps)
        order.answered(outcome, self.now)

    def disturb(self, bay):
        match self.random.choice(["car"] * 5 + ["fault", "fault", "link", "reboot", "restart"]):
            case "car" if bay.session:
                bay.session, bay.limit, bay.offers = None, None, []
            case "car" if bay.online and bay.default is not None:  # with no default, nothing could hold it back
                self.sessions += 1
                level = self.random.choice([None, None, None, 1, 2])
                bay.session = SessionFacts(self.sessions, str(self.sessions), True, level, self.now.at, 0, [])
            case "fault":
                bay.fault = self.random.choice([None, None, "refuses", "deaf", "mute"])
            case "link":
                bay.online, bay.connections = not bay.online, bay.connections + 1
            case "reboot" if bay.online:
                bay.boots, bay.session, bay.limit, bay.offers = bay.boots + 1, None, None, []
                bay.default = self.random.choice([None, bay.default])
            case "restart":
                self.steering = Steering()
                for each in self.bays:
                    each.inbox = each.inbox[:1] if self.random.random() < 0.5 else []

    def mend(self):
        for bay in self.bays:
            bay.fault, bay.connections, bay.online = None, bay.connections + (not bay.online), True


@pytest.mark.parametrize("seed", range(40))
def test_no_fuse_is_overloaded_and_nobody_waits_once_the_faults_stop(seed):
    site = Site(seed)
    assert site.run(300, faults=True) == 0
    site.mend()
    assert site.run(160, faults=False) == 0
    left = site.left()
    for bay in site.bays:
        free = min(left[line] for line in site.wiring.lines(bay.circuit_id, bay.phases))
        assert bay.session is None or bay.offer() == 32 or free < (1 if bay.offer() else 6)
        assert not bay.inbox


def test_a_controller_that_skips_the_wait_is_caught(monkeypatch):
    monkeypatch.setattr(held, "FOLLOW_SECONDS", 0)
    assert any(Site(seed).run(300, faults=True) for seed in range(5))


def test_a_greedy_policy_cannot_break_the_rule(monkeypatch):
    for name in POLICIES:
        monkeypatch.setitem(POLICIES, name, lambda cars, _room: {car.key: 100 for car in cars})
    assert [Site(seed).run(200, faults=True) for seed in range(5)] == [0] * 5
