"""The conditions on a site that need a person's attention."""

from collections.abc import Iterator
from typing import NamedTuple

from csms.events.conditions import Condition
from csms.power.control.engine import ControlEngine, allotted
from csms.power.evse.limit_range import held_amps, lacks_its_guarantee, most_amps
from csms.power.evse.state import EvseState
from csms.power.model.schedule import amps_at
from csms.power.model.time import Moment
from csms.power.status.reasons import Reasons, name_of, trouble_with

_MAX_SINGLE_ALERTS = 5


class AlertCondition(NamedTuple):
    condition: Condition
    subject: str
    text: str
    after_seconds: float  # it is an alert once it has lasted so long


def troubles(steering: ControlEngine, reasons: Reasons, now: Moment) -> Iterator[AlertCondition]:
    site, present, outlets = steering.site, steering.supply.capacity(now).present, steering.powered(now)
    loads = allotted(outlets, now)
    for circuit in site.circuits:
        where = f"{site.name}: {circuit.name}"
        if circuit.meter and steering.supply.is_stale(circuit, now.tick):
            text = f"its meter is silent, so the building counts as at least {circuit.meter.worst_amps:g} A"
            yield AlertCondition(Condition.STALE_METER, where, text, circuit.meter.stale_seconds)
        amps, room = max(((loads[line], present[line]) for line in present if line[0] == circuit.id), key=_excess)
        if amps > room + 1e-6 and circuit.id > 0 and not steering.observing:
            text = f"chargers that we cannot lower may draw {amps:g} A, and it has {room:g} A for cars"
            yield AlertCondition(Condition.OVERLOAD, where, text, 20)
    if not steering.observing:
        yield from _offline_problems(site.name, outlets)
    for outlet in outlets:
        if outlet.facts.tripped:
            yield AlertCondition(Condition.GROUND_FAULT, name_of(outlet), "it is off until the car is unplugged", 0)
        if not steering.observing and outlet.facts.charger.powered:
            for condition, text, seconds in _of_an_outlet(outlet, reasons, now):
                yield AlertCondition(condition, name_of(outlet), text, seconds)


def _offline_problems(site: str, outlets: list[EvseState]) -> Iterator[AlertCondition]:
    """A whole fleet that keeps no lists is one alert."""
    problems = {c.name: c.offline_problem for outlet in outlets if (c := outlet.facts.charger).offline_problem}
    if len(problems) > _MAX_SINGLE_ALERTS:
        name = min(problems)
        text = f"with no server many chargers may decide wrongly, such as {name}: it {problems[name]}"
        yield AlertCondition(Condition.NO_OFFLINE_AUTHORIZATION, site, text, 0)
        return
    for name, problem in problems.items():
        yield AlertCondition(
            Condition.NO_OFFLINE_AUTHORIZATION, name, f"with no server it may decide wrongly: it {problem}", 0
        )


def _excess(load_and_room: tuple[float, float]) -> float:
    return load_and_room[0] - load_and_room[1]


def _of_an_outlet(outlet: EvseState, reasons: Reasons, now: Moment) -> Iterator[tuple[Condition, str, float]]:
    facts, charger, appetite = outlet.facts, outlet.facts.charger, outlet.appetite
    counted, trouble = amps_at(outlet.load.on_used, now.at), trouble_with(outlet, now)
    if trouble and charger.control != "none" and outlet.test_limit is None:
        text = f"it {trouble}, so it counts at {counted:g} A"
        if not charger.online:
            if counted > held_amps(outlet):
                yield (
                    Condition.STRANDED,
                    f"{text}; if it has no power: csms charger set {charger.name} --switched-off",
                    300,
                )
        elif outlet.is_unbridled(now):
            yield Condition.DISOBEYS, text, 0
        else:
            yield Condition.REFUSES, text, 60
    if appetite.asleep:
        yield (
            Condition.CAR_ASLEEP,
            "the car has not begun again since it was paused; it may need plugging in again",
            300,
        )
    if (facts.guaranteed_amps or facts.is_bay) and not charger.retiring:
        if not charger.online or facts.faulted:
            yield Condition.BAY_UNAVAILABLE, f"the emergency bay is {'faulted' if charger.online else 'offline'}", 60
        elif lacks_its_guarantee(outlet, now) and not facts.session:
            text = f"the emergency bay has {amps_at(outlet.default.floor(now), now.at):g} of its {held_amps(outlet)} A"
            yield Condition.BAY_UNAVAILABLE, ": ".join(filter(None, [text, reasons.hoarder_on(outlet.lines, now)])), 60
    if outlet.is_emergency and facts.session:
        vehicle, offer = f"a level {outlet.level} vehicle", outlet.offer(now)[0]
        if offer < min(most_amps(outlet), appetite.enough_amps) and charger.control != "none":
            yield Condition.EMERGENCY_SHORT, f"{vehicle} has only {offer:g} A: {reasons.for_its_limit(outlet, now)}", 15
        elif appetite.idle and (appetite.asleep or not facts.session.energy_wh):
            yield Condition.EMERGENCY_NOT_CHARGING, f"{vehicle} is offered {offer:g} A, but takes nothing", 0
