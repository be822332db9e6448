"""Checks the schedule that a car means to follow (ISO 15118) against the limit that its EVSE holds."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from csms.fleet.commands import SchedulePeriod, SetLimit
from csms.fleet.topics import CHARGER_CHANGED
from csms.power.model.schedule import constant, peak, trough
from csms.services import Services

# A charger turns amps into watts by its own idea of the voltage, and a car rounds them.
_VOLTAGE_ALLOWANCE, _ROUNDING = 1.05, 1.005


class EvSchedule(NamedTuple):
    """One period of a car's schedule: the most that it means to take from one instant to another."""

    start: datetime
    end: datetime | None
    amount: float
    in_watts: bool  # over all its phases; otherwise amps per phase
    phases: int | None


async def keeps_within_limit(
    services: Services, charger_id: int, evse_number: int, taken: Mapping[bool, SetLimit], periods: Sequence[EvSchedule]
) -> bool:
    """Tell whether a car's schedule stays within its EVSE's limit.

    `taken` has the limits that the EVSE last accepted, by whether each is its default. With none, any schedule does.
    The stored limits would not do: after a fall they stay high until the car has followed, and it plans just then.
    """
    query = """select site.voltage, least(site.phases, cardinality(e.wired_phases)) as phases, s.transaction_id
               from evses e join chargers c on c.id = e.charger_id join circuits k on k.id = c.circuit_id
               join sites site on site.id = k.site_id left join sessions s on s.evse_id = e.id and s.occupies
               where c.id = $1 and e.number = $2"""
    evse = await services.pool.fetchrow(query, charger_id, evse_number)
    own = taken.get(False)
    limit = own if own and evse and own.transaction_id == evse["transaction_id"] else taken.get(True)
    if evse is None or limit is None:
        return True
    allowed = tuple(map(SchedulePeriod, [start for start, _ in limit.schedule], [w for w, _ in limit.watts or ()]))
    allowed = allowed or limit.schedule
    allowed = constant(peak(allowed)) if limit.relative else allowed
    for start, end, amount, in_watts, phases in periods:
        start, watts_per_amp = max(start, services.clock.now()), evse["voltage"] * min(phases or 3, evse["phases"])
        if in_watts != bool(limit.watts):
            amount = (amount / watts_per_amp if in_watts else amount * watts_per_amp) / _VOLTAGE_ALLOWANCE
        if (end is None or start < end) and amount > trough(allowed, start, end) * _ROUNDING:
            return False
    return True


async def renegotiate(services: Services, charger_id: int, evse_number: int) -> None:
    """Have a car's limit sent again. A controller does so when a car states its needs, so they count as restated."""
    upsert = """insert into session_needs (session_id, source, stated_at)
                select s.id, 'car', $3 from sessions s join evses e on e.id = s.evse_id
                where s.occupies and s.charger_id = $1 and e.number = $2
                on conflict (session_id, source) do update set stated_at = $3"""
    await services.pool.execute(upsert, charger_id, evse_number, services.clock.now())
    services.bus.publish(CHARGER_CHANGED, None, key=charger_id)
