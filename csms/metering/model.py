from datetime import datetime
from typing import NamedTuple

from csms.bus import Topic


class BuildingReading(NamedTuple):
    circuit_id: int
    amps: tuple[float, ...]  # L1, L2, L3
    at: datetime  # when we got it


# Keyed by site.
BUILDING_MEASURED = Topic[BuildingReading]("site.measured")
