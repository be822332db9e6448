"""Checking the schedule that a car means to follow (ISO 15118) against the limit that its EVSE holds."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from csms.fleet.commands import Period
from csms.fleet.signals import CHARGER_CHANGED
from csms.operations.context import Services
from csms.power.schedules import trough

# A charger turns amps into watts by its own idea of the voltage, and a car rounds them.
_VOLTAGE_ALLOWANCE, _ROUNDING_AMPS = 1.05, 0.1


class Intent(NamedTuple):
    """The most that a car means to take from one instant to another."""

    start: datetime
    end: datetime | None
    amount: float
    in_watts: bool  # over all its phases; otherwise amps per phase
    phases: int | None


async def keeps_within_limit(services: Services, charger_id: int, evse_number: int, intents: Sequence[Intent]) -> bool:
    """Where we have set no limit, any schedule does."""
    held = await services.pool.fetchrow(
        """select h.periods, site.voltage, least(site.phases, cardinality(e.wired_phases)) as phases
           from evses e join chargers c on c.id = e.charger_id join circuits k on k.id = c.circuit_id
           join sites site on site.id = k.site_id and site.mode = 'manage'
           join held_limits h on h.evse_id = e.id and h.boots = c.boots left join sessions s on s.id = h.session_id
           where c.id = $1 and e.number = $2 and (h.purpose = 'default' or s.occupies)
           order by h.purpose = 'default' limit 1""",
        charger_id,
        evse_number,
    )
    if held is None:
        return True
    limit = tuple(Period(datetime.fromisoformat(period["start"]), period["amps"]) for period in held["periods"])
    for start, end, amount, in_watts, phases in intents:
        start = max(start, services.clock.now())
        watts_per_amp = held["voltage"] * _VOLTAGE_ALLOWANCE * min(phases or 3, held["phases"])
        amps = amount / watts_per_amp if in_watts else amount
        if (end is None or start < end) and amps > trough(limit, start, end) + _ROUNDING_AMPS:
            return False
    return True


async def renegotiate(services: Services, charger_id: int, evse_number: int) -> None:
    """A controller sends the limit again whenever a car has stated its needs, so they count as stated afresh."""
    await services.pool.execute(
        """insert into session_needs (session_id, source, stated_at)
           select s.id, 'car', $3 from sessions s join evses e on e.id = s.evse_id
           where s.occupies and s.charger_id = $1 and e.number = $2
           on conflict (session_id, source) do update set stated_at = $3""",
        charger_id,
        evse_number,
        services.clock.now(),
    )
    services.bus.publish(CHARGER_CHANGED, None, key=charger_id)
