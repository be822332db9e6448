"""A charger without its protocol: one connector, a meter, and the profiles that it obeys."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime

from chargepoint_sim.car import LEAST_AMPS, Car
from chargepoint_sim.profiles import Profile, Profiles


@dataclass
class Transaction:
    id: int | str | None  # on 1.6, unknown until the start is answered
    token: str
    started: float
    meter_start_wh: int
    events: int = 0


@dataclass
class Hardware:
    max_amps: float = 32
    clock: Callable[[], float] = time.time
    register_wh: float = 0
    car: Car | None = None
    transaction: Transaction | None = None
    profiles: Profiles = field(default_factory=Profiles)

    @property
    def offered_amps(self) -> float:
        if self.transaction is None or self.car is None:
            return 0
        amps = self.profiles.limit(self.clock(), self.transaction.started, self.car.phases, self.max_amps)
        return amps if amps >= LEAST_AMPS else 0

    @property
    def drawn_amps(self) -> float:
        self.update()
        return self.car.amps if self.car and self.transaction else 0

    @property
    def charging_state(self) -> str:
        if not self.offered_amps:
            return "SuspendedEVSE"
        return "SuspendedEV" if self.car and self.car.is_full else "Charging"

    def timestamp(self) -> str:
        return datetime.fromtimestamp(self.clock(), UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")

    def update(self) -> None:
        """Run the meter up to now, and pass the present limit on to the car."""
        if self.car:
            now = self.clock()
            self.car.offer(self.offered_amps, now)
            taken_wh = self.car.advance(now)
            if self.transaction:
                self.register_wh += taken_wh

    def samples(self) -> list[tuple[str, str | None, float, str]]:
        """Measurand, phase, value and unit."""
        amps, car = self.drawn_amps, self.car or Car()
        return [
            ("Energy.Active.Import.Register", None, int(self.register_wh), "Wh"),
            ("Power.Active.Import", None, round(car.watts), "W"),
            *(("Current.Import", f"L{phase + 1}", round(amps, 1), "A") for phase in range(car.phases)),
            ("SoC", None, int(car.soc_percent), "Percent"),
        ]

    def install(self, profile: Profile) -> bool:
        if profile.evse not in (0, 1):
            return False
        if profile.purpose == "TxProfile":
            running = self.transaction
            if running is None or profile.evse == 0 or profile.fields.get("transaction_id", running.id) != running.id:
                return False
        self.profiles.install(profile)
        self.update()
        return True

    def begin_transaction(self, token: str) -> Transaction:
        self.update()
        self.transaction = Transaction(None, token, self.clock(), int(self.register_wh))
        self.update()
        return self.transaction

    def end_transaction(self) -> None:
        self.update()
        self.transaction = None
        self.profiles.clear(purpose="TxProfile")
        self.update()
