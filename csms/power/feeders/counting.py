"""Counting the cars under a feeder."""

import contextlib
from typing import NamedTuple

from csms.authorization.levels import is_emergency
from csms.bus import Endpoint, NoResponder
from csms.common.errors import Unavailable
from csms.power.control.engine import ControlEngine
from csms.power.model.time import Moment
from csms.power.status.reasons import Reasons
from csms.services import Services

# For the circuit `root` of the site `t`, and the charger `c`.
_STEERED_SQL = "t.mode = 'manage' and root.limit_amps is not null and c.control <> 'none'"


class Seen(NamedTuple):
    """What only a site's controller knows of its charging sessions."""

    finished: set[int]
    unstoppable: set[int]


# Keyed by site.
CARS_SEEN = Endpoint[None, Seen]("site.cars-seen")


class Count(NamedTuple):
    charging: int
    finished: set[int]  # charging sessions
    waiting: dict[int, dict[int, int]]  # for every charger that can be steered now: charging sessions by EVSE number


def seen(engine: ControlEngine, reasons: Reasons, now: Moment) -> Seen:
    found = Seen(set(), set())
    for evse in engine.evses.values():
        if session := evse.session:
            is_unstoppable = evse.ignores_limits(now) or not evse.charger.capabilities.pauses
            is_done = (reason := reasons.of(evse)) and reason.standing == "finished" and not engine.observing
            if is_done or (evse.demand.idle and not evse.demand.asleep):
                found.finished.add(session.id)
            if is_unstoppable:
                found.unstoppable.add(session.id)
    return found


async def count(services: Services, feeder_id: int) -> Count:
    """A car counts as charging if it may draw without another start, even while its own site has paused it."""
    rows = await services.pool.fetch(
        f"""select t.id as site_id, c.id as charger_id, c.online, e.number, s.id, s.allowed, s.current_priority,
                   f.started, {_STEERED_SQL} as is_steered
            from sites t join circuits root on root.site_id = t.id and root.parent_id is null
            join circuits k on k.site_id = t.id join chargers c on c.circuit_id = k.id and c.state = 'active'
            join evses e on e.charger_id = c.id left join sessions s on s.evse_id = e.id and s.occupies
            left join feeder_starts f on f.session_id = s.id where t.feeder_id = $1 order by e.id""",
        feeder_id,
    )
    finished, unstoppable = set[int](), set[int]()
    for site_id in {row["site_id"] for row in rows if row["id"]}:
        with contextlib.suppress(NoResponder, Unavailable):
            news = await services.bus.request(CARS_SEEN, None, key=site_id)
            finished |= news.finished
            unstoppable |= news.unstoppable
    charging = 0
    waiting: dict[int, dict[int, int]] = {row["charger_id"]: {} for row in rows if row["is_steered"] and row["online"]}
    for row in (row for row in rows if row["id"]):
        if row["started"] or is_emergency(row["current_priority"]) or not row["is_steered"] or row["id"] in unstoppable:
            charging += row["id"] not in finished
        elif row["allowed"] and row["online"]:
            waiting[row["charger_id"]][row["number"]] = row["id"]
    return Count(charging, finished, waiting)
