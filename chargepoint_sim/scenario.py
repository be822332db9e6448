"""Scenarios: chargers and the timed steps that happen to them, from a TOML file or from flags."""

import tomllib
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import quote

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from chargepoint_sim.car import Car
from chargepoint_sim.charger import Charger
from chargepoint_sim.faults import check_faults
from chargepoint_sim.hardware import Hardware
from chargepoint_sim.identity import Identity

MAX_CHARGERS = 20_000

_MAX_BYTES = 4 * 2**20

Amps = Annotated[float, Field(ge=6, le=2000)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


class ChargerSpec(_Table):
    """A `[[charger]]` table of a scenario."""

    id: str = Field(min_length=1)
    password: str | None = None
    ocpp: Literal["1.6", "2.0.1", "2.1"] = "1.6"
    connectors: int = Field(1, ge=1, le=64)
    max_amps: Amps = 32
    dc_kw: float | None = Field(None, ge=5, le=5000)
    switches_phases: bool = False
    signs: bool = False
    meter_seconds: float = Field(10, ge=0.1, le=86_400)
    faults: list[str] = []
    ca: Path | None = None
    cert: Path | None = None

    @model_validator(mode="after")
    def _faults_fit(self) -> Self:
        check_faults(self.faults, self.ocpp)
        return self

    def build(self, base_url: str) -> Charger:
        """Make the charger, which connects to `base_url` followed by its id."""
        identity = Identity(
            self.password, [self.ca.read_text()] if self.ca else [], self.cert.read_text() if self.cert else None
        )
        hardware = Hardware(
            connectors=self.connectors,
            max_amps=self.max_amps,
            dc_kw=self.dc_kw,
            register_wh=500_000,
            switches_phases=self.switches_phases,
        )
        url = f"{base_url.rstrip('/')}/{quote(self.id, safe='')}"
        return Charger(
            url,
            identity,
            self.ocpp,
            hardware=hardware,
            meter_seconds=self.meter_seconds,
            faults=self.faults,
            signs=self.signs,
        )


class Step(_Table):
    """A `[[step]]` table of a scenario: what happens to a charger, and when."""

    at: float = Field(ge=0)  # seconds from when all have booted
    do: Literal["plug-in", "unplug", "offline", "online", "reboot"]
    charger: str
    connector: int = 1
    token: str | None = None
    battery_kwh: float = Field(60, gt=0)
    soc: float = Field(20, ge=0, le=100)
    car_amps: Amps = 32
    phases: int = Field(3, ge=1, le=3)
    follow_seconds: float = Field(3, ge=0, le=600)

    def car(self) -> Car:
        """Make the car that a `plug-in` step brings."""
        return Car(self.battery_kwh, self.soc, self.car_amps, self.phases, self.follow_seconds)


class Scenario(_Table):
    """A whole scenario file."""

    charger: list[ChargerSpec] = Field(min_length=1, max_length=MAX_CHARGERS)
    step: list[Step] = []
    seconds: float | None = None  # until the cars leave; by default, until Ctrl-C

    @model_validator(mode="after")
    def _steps_fit(self) -> Self:
        connectors = {charger.id: charger.connectors for charger in self.charger}
        for number, step in enumerate(self.step, start=1):
            if not 1 <= step.connector <= connectors.get(step.charger, 0):
                raise ValueError(f"step {number}: there is no charger {step.charger} with a connector {step.connector}")
        return self


def read_scenario(path: Path) -> Scenario:
    """Read a scenario file. Raise ValueError if it is invalid, or OSError if it cannot be read."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is over {_MAX_BYTES >> 20} MiB")
    try:
        return Scenario.model_validate(tomllib.loads(path.read_text("utf-8-sig")))
    except ValueError as error:
        raise ValueError(f"{path}: {first_error(error)}") from None


def first_error(error: ValueError) -> str:
    """Return the first error of a validation as one line, with its place. Tables count from 1."""
    if not isinstance(error, ValidationError):
        return str(error)
    first = error.errors()[0]
    place = " ".join(str(step + 1) if isinstance(step, int) else step for step in first["loc"])
    return f"{place}: {first['msg'].removeprefix('Value error, ')}".removeprefix(": ")
