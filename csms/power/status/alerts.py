"""The conditions on a site that need a person's attention."""

from collections.abc import Iterator
from typing import NamedTuple

from csms.events.alert_types import AlertType
from csms.power.control.engine import ControlEngine, allotted_amps
from csms.power.evse.limit_range import lacks_its_guarantee, max_usable_amps, reserved_amps
from csms.power.evse.state import EvseState
from csms.power.model.schedule import amps_at
from csms.power.model.time import Moment
from csms.power.status.reasons import Reasons, name_of, trouble_with

_MAX_SINGLE_ALERTS = 5


class AlertCondition(NamedTuple):
    condition: AlertType
    subject: str
    text: str
    after_seconds: float  # it is an alert once it has lasted so long


def alert_conditions(engine: ControlEngine, reasons: Reasons, now: Moment) -> Iterator[AlertCondition]:
    site, present, evses = engine.site, engine.capacity.at(now).present, engine.powered_evses(now)
    loads = allotted_amps(evses, now)
    for circuit in site.circuits:
        where = f"{site.name}: {circuit.name}"
        if circuit.meter and engine.capacity.is_stale(circuit, now.monotonic):
            text = f"its meter is silent, so the building counts as at least {circuit.meter.worst_amps:g} A"
            yield AlertCondition(AlertType.STALE_METER, where, text, circuit.meter.stale_seconds)
        amps, room = max(((loads[line], present[line]) for line in present if line[0] == circuit.id), key=_excess)
        if amps > room + 1e-6 and not (circuit.is_charger_cap or engine.observing):
            text = f"chargers that we cannot lower may draw {amps:g} A, and it has {room:g} A for cars"
            yield AlertCondition(AlertType.OVERLOAD, where, text, 20)
    if not engine.observing:
        yield from _offline_problems(site.name, evses)
    for evse in evses:
        if evse.config.tripped:
            yield AlertCondition(AlertType.GROUND_FAULT, name_of(evse), "it is off until the car is unplugged", 0)
        if not engine.observing and evse.config.charger.powered:
            for condition, text, seconds in _of_an_evse(evse, reasons, now):
                yield AlertCondition(condition, name_of(evse), text, seconds)


def _offline_problems(site: str, evses: list[EvseState]) -> Iterator[AlertCondition]:
    """A whole fleet that keeps no lists is one alert."""
    problems = {c.name: c.offline_problem for evse in evses if (c := evse.config.charger).offline_problem}
    if len(problems) > _MAX_SINGLE_ALERTS:
        name = min(problems)
        text = f"with no server many chargers may decide wrongly, such as {name}: it {problems[name]}"
        yield AlertCondition(AlertType.NO_OFFLINE_AUTHORIZATION, site, text, 0)
        return
    for name, problem in problems.items():
        yield AlertCondition(
            AlertType.NO_OFFLINE_AUTHORIZATION, name, f"with no server it may decide wrongly: it {problem}", 0
        )


def _excess(load_and_room: tuple[float, float]) -> float:
    return load_and_room[0] - load_and_room[1]


def _of_an_evse(evse: EvseState, reasons: Reasons, now: Moment) -> Iterator[tuple[AlertType, str, float]]:
    config, charger, demand = evse.config, evse.config.charger, evse.demand
    counted, trouble = amps_at(evse.load.on_used, now.at), trouble_with(evse, now)
    if trouble and charger.control != "none" and evse.test_limit is None:
        text = f"it {trouble}, so it counts at {counted:g} A"
        if not charger.online:
            if counted > reserved_amps(evse):
                yield (
                    AlertType.STRANDED,
                    f"{text}; if it has no power: csms charger set {charger.name} --switched-off",
                    300,
                )
        elif evse.ignores_limits(now):
            yield AlertType.DISOBEYS, text, 0
        else:
            yield AlertType.REFUSES, text, 60
    if demand.asleep:
        yield (
            AlertType.CAR_ASLEEP,
            "the car has not begun again since it was paused; it may need plugging in again",
            300,
        )
    if (config.guaranteed_amps or config.is_bay) and not charger.retiring:
        if not charger.online or config.faulted:
            yield AlertType.BAY_UNAVAILABLE, f"the emergency bay is {'faulted' if charger.online else 'offline'}", 60
        elif lacks_its_guarantee(evse, now) and not config.session:
            text = (
                f"the emergency bay has {amps_at(evse.default.min_limit(now), now.at):g} of its {reserved_amps(evse)} A"
            )
            yield AlertType.BAY_UNAVAILABLE, ": ".join(filter(None, [text, reasons.blocking_evse(evse.lines, now)])), 60
    if evse.is_emergency and config.session:
        vehicle, offer = f"a level {evse.level} vehicle", evse.min_offer(now)
        if offer < min(max_usable_amps(evse), demand.enough_amps) and charger.control != "none":
            yield AlertType.EMERGENCY_SHORT, f"{vehicle} has only {offer:g} A: {reasons.for_its_limit(evse, now)}", 15
        elif demand.idle and (demand.asleep or not config.session.energy_wh):
            yield AlertType.EMERGENCY_NOT_CHARGING, f"{vehicle} is offered {offer:g} A, but takes nothing", 0
