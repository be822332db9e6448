"""A meter, its readings, and the topic that carries them."""

from datetime import datetime
from typing import Any, NamedTuple

from csms.bus import Bus, Topic


class MeterReading(NamedTuple):
    """What a meter showed at one moment, with a value for each of the site's phases. Export is negative."""

    at: datetime  # when we got it
    amps: tuple[float, ...]
    watts: tuple[float, ...] | None = None
    import_wh: float | None = None  # the energy registers, of all phases together
    export_wh: float | None = None

    @property
    def load_amps(self) -> tuple[float, ...]:
        """The load on the fuse of L1, L2 and L3.

        Export loads a fuse as import does, and a sign may only show how a clamp was turned.
        """
        return (*map(abs, self.amps), *[0.0] * (3 - len(self.amps)))


class BuildingReading(NamedTuple):
    """A reading, with the circuit that its meter measures."""

    circuit_id: int
    reading: MeterReading


BUILDING_MEASURED = Topic[BuildingReading]("site.measured")  # keyed by site


class Meter(NamedTuple):
    """A meter as it is stored, with the facts of its site that a source needs."""

    circuit_id: int
    site_id: int
    site: str
    phases: int
    kind: str
    url: str | None  # encrypted if it may hold a secret
    config: dict[str, Any]
    poll_seconds: float
    number: int = 0  # changes each time that it is set. Its controller then drops its readings, so it is read at once

    def publish(self, bus: Bus, reading: MeterReading) -> None:
        """Tell the site's controller of a reading."""
        bus.publish(BUILDING_MEASURED, BuildingReading(self.circuit_id, reading), key=self.site_id)


METERS_SQL = """select m.circuit_id, k.site_id, s.name as site, s.phases, m.kind, m.url, m.config, m.poll_seconds,
                       m.number
                from meters m join circuits k on k.id = m.circuit_id join sites s on s.id = k.site_id"""
