"""The state of a charger that does not depend on its OCPP version."""

import random
import time
import zlib
from collections.abc import Callable, Collection
from datetime import UTC, datetime

from chargepoint_sim.car import VOLTS
from chargepoint_sim.cards import TOKEN_SETTINGS, Cards
from chargepoint_sim.connector import Connector, Reservation
from chargepoint_sim.limit_faults import CLOCK_BEHIND_SECONDS, refuses
from chargepoint_sim.profiles import Profile, Profiles

MEASURANDS = ("Energy.Active.Import.Register", "Power.Active.Import", "Current.Import", "SoC")


class Hardware:
    """A charger's connectors, clock, settings, charging profiles, cards and display."""

    def __init__(
        self,
        *,
        connectors: int = 1,
        max_amps: float = 32,
        dc_kw: float | None = None,
        register_wh: float = 0,
        switches_phases: bool = False,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.clock, self.profiles, self.chance = clock, Profiles(), random.Random()
        rating = dc_kw * 1000 / (3 * VOLTS) if dc_kw else max_amps
        self.connectors = {
            number: Connector(number, rating, dc_kw is not None, self.profiles, clock, register_wh)
            for number in range(1, connectors + 1)
        }
        self.switches_phases = switches_phases
        for connector in self.connectors.values():
            connector.switches_phases = switches_phases
        self.firmware = "1.0"
        self.settings = {"heartbeat_seconds": "300", "meter_seconds": "10", "measurands": ",".join(MEASURANDS)}
        self.settings |= dict.fromkeys(("start_measurands", "end_measurands", "aligned_measurands"), MEASURANDS[0])
        self.settings["aligned_seconds"] = "0"
        self.cards = Cards(self.settings, clock)
        self.faults: Collection[str] = ()
        self.display: dict[int, str] = {}

    def set_faults(self, faults: Collection[str]) -> None:
        """Switch on the faults, here and in each part."""
        self.faults, true_clock = faults, self.clock
        if "only-register" in faults:
            self.settings["measurands"] = MEASURANDS[0]
        if "clock-behind" in faults:
            self.clock = lambda: true_clock() - CLOCK_BEHIND_SECONDS
        for connector in self.connectors.values():
            connector.faults, connector.clock = faults, self.clock
        self.cards.set_faults(faults, self.clock)

    @property
    def rate_units(self) -> str:
        """The units of charging profiles that the charger says it accepts."""
        return "power" if "only-watts" in self.faults else "Current,Power"

    @property
    def local_list(self) -> set[str]:
        """The tokens on the local authorization list."""
        return {*self.cards.listed}

    @property
    def model(self) -> str:
        """The model name. Each set of faults has its own, since a central system may learn about a whole model."""
        return f"Simulator {zlib.crc32(' '.join(sorted(self.faults)).encode()):08X}" if self.faults else "Simulator"

    def set_clock(self, *, is_set: bool) -> None:
        """Mark the clock as set or unset. While it is unset, the connectors ignore their profiles."""
        for connector in self.connectors.values():
            connector.update()
            connector.clock_is_unset = not is_set
            connector.update()

    def knows_offline(self, token: str) -> bool:
        """Return whether a token may charge while the charger is offline."""
        return self.cards.knows_offline(token)

    def timestamp(self) -> str:
        """Return the charger's present time as OCPP writes it."""
        return datetime.fromtimestamp(self.clock(), UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")

    def select(self, number: int | None) -> list[Connector]:
        """Return the connector with this number in a list, or all connectors for 0 or None."""
        return [connector for connector in self.connectors.values() if number in (None, 0, connector.number)]

    def running(self, transaction_id: int | str) -> Connector | None:
        """Return the connector on which a transaction runs, if it still does."""
        return next((c for c in self.connectors.values() if c.transaction and c.transaction.id == transaction_id), None)

    def install(self, profile: Profile) -> bool:
        """Install a charging profile, and return whether it was accepted."""
        if not self.select(profile.evse) or refuses(profile, self.profiles.held, self.faults):
            return False
        if profile.purpose == "TxProfile":
            running = self.connectors[profile.evse].transaction if profile.evse else None
            if running is None or profile.fields.get("transaction_id", running.id) != running.id:
                return False
        if "first-period-only" in self.faults:
            del profile.schedule["charging_schedule_period"][1:]
        paused = {c.number for c in self.connectors.values() if c.transaction and not c.offered_amps}
        self.profiles.install(profile)
        for connector in self.select(profile.evse):
            connector.surging = (
                "surges-on-resume" in self.faults and connector.number in paused and profile.limits[0] > 0
            )
            connector.update()
        return True

    def limit_now(self, number: int) -> float:
        """Return a connector's present limit in amps, as a composite schedule reports it."""
        connector = self.connectors[number]
        if "no-clock-after-reboot" in self.faults and not connector.transaction:
            return -1  # as MicroOcpp does
        started = connector.transaction.started if connector.transaction else self.clock()
        return int(self.profiles.limit(number, self.clock(), started, None, connector.max_amps))

    def configure(self, name: str, value: str) -> bool:
        """Change a setting, and return whether the value was accepted."""
        if name.endswith("measurands"):
            valid = set(value.split(",")) <= set(MEASURANDS[:1] if "only-register" in self.faults else MEASURANDS)
        elif name == "aligned_seconds":
            valid = value.isdecimal()  # 0 switches them off
        else:
            valid = (
                self.cards.accepts_setting(name, value)
                if name in TOKEN_SETTINGS
                else value.isdecimal() and int(value) > 0
            )
        if valid:
            self.settings[name] = value
        return valid

    def reserve(self, number: int, reservation: Reservation) -> str:
        """Reserve a connector, and return the status for ReserveNow."""
        connector = self.connectors.get(number)
        if connector is None:
            return "Rejected"
        is_replaced = connector.status == "Reserved" and getattr(connector.reservation, "id", None) == reservation.id
        if connector.status != "Available" and not is_replaced:
            return "Occupied" if connector.in_service else "Unavailable"
        self.cancel_reservation(reservation.id)
        connector.reservation = reservation
        return "Accepted"

    def cancel_reservation(self, reservation_id: int) -> bool:
        """Cancel a reservation, and return whether it existed."""
        held = [c for c in self.connectors.values() if c.reservation and c.reservation.id == reservation_id]
        for connector in held:
            connector.reservation = None
        return bool(held)
