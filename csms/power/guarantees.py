"""Whether a site's bays and guaranteed currents fit its circuits."""

from datetime import datetime

from csms.common.errors import Conflict
from csms.db.pool import Db
from csms.power.control.capacity import CapacityTracker
from csms.power.evse.limit_range import reserved_amps
from csms.power.evse.state import EvseState
from csms.power.model.capabilities import ChargerState
from csms.power.model.circuits import AvailableCurrent, CircuitPhase, CircuitTree
from csms.power.model.site_config import SiteConfig
from csms.power.model.time import Moment
from csms.power.runtime.site_loader import read_wiring


async def require_room(db: Db, site_id: int, now: datetime) -> None:
    await db.execute("select from circuits where site_id = $1 and parent_id is null for no key update", site_id)
    if shortage := _shortage(await read_wiring(db, site_id, now), Moment(now, 0)):
        raise Conflict(shortage)


def _shortage(site: SiteConfig, now: Moment) -> str | None:
    tracker, tree = CapacityTracker(), CircuitTree(site.circuits)
    tracker.update(site)
    room, promised = AvailableCurrent(worst_case := tracker.worst_case()), set[CircuitPhase]()
    for config in site.evses:
        evse = EvseState(config, ChargerState(config.charger), {}, now)
        evse.update(config, tree, now)
        room.take(evse.lines, config.max_amps if config.charger.control == "none" else reserved_amps(evse))
        if config.is_bay or config.guaranteed_amps:
            promised.update(evse.lines)
    line = min(sorted(promised), key=room.left.__getitem__, default=None)
    if line is None or room.left[line] >= 0:
        return None
    name = next(circuit.name for circuit in site.circuits if circuit.id == line[0])
    return (
        f"that does not fit: {worst_case[line] - room.left[line]:g} A would be held at all times on {name}, "
        f"and at worst it has {worst_case[line]:g} A for cars"
    )
