"""Checks that a site's emergency bays and guaranteed currents fit its circuits."""

from datetime import datetime

from csms.common.errors import Conflict
from csms.db.pool import Db
from csms.power.control.capacity import CapacityTracker
from csms.power.evse.limit_range import reserved_amps
from csms.power.evse.state import EvseState
from csms.power.model.capabilities import ChargerState
from csms.power.model.circuits import AvailableCurrent, CircuitPhase, CircuitTree, circuit_label
from csms.power.model.time import Moment
from csms.power.runtime.site_loader import load_wiring


async def require_capacity(db: Db, site_id: int, now: datetime) -> None:
    """Raise `Conflict` if a site's guarantees do not fit at worst. Call it in the transaction that has changed it."""
    await db.execute("select from circuits where site_id = $1 and parent_id is null for no key update", site_id)
    site, moment, tracker = await load_wiring(db, site_id, now), Moment(now, 0), CapacityTracker()
    tracker.update(site)
    tree, worst_case = CircuitTree(site.circuits), tracker.worst_case()
    available, promised = AvailableCurrent(worst_case), set[CircuitPhase]()
    for config in site.evses:
        evse = EvseState(config, ChargerState(config.charger), {}, moment)
        evse.update(config, tree, moment)
        available.take(evse.lines, config.max_amps if config.charger.control == "none" else reserved_amps(evse))
        if config.is_bay or config.guaranteed_amps:
            promised.update(evse.lines)
    line = min(sorted(promised), key=available.left.__getitem__, default=None)
    if line and available.left[line] < 0:
        (circuit_id, _), amps = line, worst_case[line]
        name = next(circuit_label(circuit.name) for circuit in site.circuits if circuit.id == circuit_id)
        raise Conflict("guarantees-do-not-fit", held_amps=amps - available.left[line], circuit=name, amps=amps)
