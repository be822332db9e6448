"""Counting the cars under a feeder."""

import contextlib
from typing import NamedTuple

from csms.bus import Endpoint, NoResponder
from csms.common.errors import Unavailable
from csms.power.control.engine import ControlEngine
from csms.power.model.time import Moment
from csms.power.status.reasons import Reasons
from csms.services import Services


class CarStates(NamedTuple):
    """What only a site's controller knows of its charging sessions."""

    finished: set[int]
    unstoppable: set[int]


# Keyed by site.
CAR_STATES = Endpoint[None, CarStates]("site.cars-seen")


class CarCount(NamedTuple):
    """The cars under a feeder at one time."""

    charging: int
    finished: set[int]  # charging sessions
    waiting: dict[int, dict[int, int]]  # for every charger that can be controlled now: charging sessions by EVSE number


def car_states(engine: ControlEngine, reasons: Reasons, now: Moment) -> CarStates:
    """Return the cars of a site that take nothing more, and those that no limit can stop."""
    found = CarStates(set(), set())
    for evse in engine.evses.values():
        if session := evse.session:
            is_done = (reason := reasons.of(evse)) and reason.status == "finished" and not engine.observing
            if is_done or (evse.demand.idle and not evse.demand.asleep):
                found.finished.add(session.id)
            if evse.ignores_limits(now) or not evse.charger.capabilities.pauses:
                found.unstoppable.add(session.id)
    return found


async def count_cars(services: Services, feeder_id: int) -> CarCount:
    """Count a feeder's cars. One that may draw without another start is charging, even while its site pauses it."""
    query = """select t.id as site_id, c.id as charger_id, c.online, e.number, s.id, s.allowed,
                      f.started or is_emergency(s.current_priority) as may_draw,
                      c.control <> 'none' and t.id in (select id from managed_sites) as controlled
               from sites t join circuits k on k.site_id = t.id join chargers c on c.circuit_id = k.id
               join evses e on e.charger_id = c.id left join sessions s on s.evse_id = e.id and s.occupies
               left join feeder_starts f on f.session_id = s.id
               where t.feeder_id = $1 and c.state = 'active' order by e.id"""
    rows = await services.pool.fetch(query, feeder_id)
    finished, unstoppable = set[int](), set[int]()
    for site_id in {row["site_id"] for row in rows if row["id"]}:
        with contextlib.suppress(NoResponder, Unavailable):
            states = await services.bus.request(CAR_STATES, None, key=site_id)
            finished |= states.finished
            unstoppable |= states.unstoppable
    charging = 0
    waiting: dict[int, dict[int, int]] = {row["charger_id"]: {} for row in rows if row["controlled"] and row["online"]}
    for row in (row for row in rows if row["id"]):
        if row["may_draw"] or not row["controlled"] or row["id"] in unstoppable:
            charging += row["id"] not in finished
        elif row["allowed"] and row["online"]:
            waiting[row["charger_id"]][row["number"]] = row["id"]
    return CarCount(charging, finished, waiting)
