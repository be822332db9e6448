"""A housing estate to look at in the dashboard: a week of history, and cars that keep coming and going."""

import asyncio
import contextlib
import itertools
import random
import time
from typing import NamedTuple
from urllib.parse import quote

from chargepoint_sim.car import Car
from chargepoint_sim.charger import Charger
from chargepoint_sim.hardware import Hardware
from chargepoint_sim.identity import Identity
from csms.demo.providers import Provider

SITE, RESIDENT, VISITORS_CHARGER = "Harbour Court", "Flat 7", "Y3"

_LIMIT_AMPS, _RESERVE_AMPS = 80, 16
_CIRCUITS = {"Garage": 50, "Yard": 40}
_FLATS = {"G1": 3, "G2": 7, "G3": 12, "G4": 15, "Y1": 21}  # by charger; its first letter is that of its circuit
_AMBULANCE_CHARGER = "Y2"
_HOUR, _DAY = 3600, 86_400
_PAST_DAYS = 7
_QUIET_SECONDS, _AMBULANCE_SECONDS = 30, 45


class _Stay(NamedTuple):
    """A car's time at a charger, in Unix seconds."""

    arrives: float
    leaves: float
    token: str
    car: Car


class Estate:
    """A site of the host with two circuits, five residents, a charger for ambulances and one for visitors."""

    def __init__(self, host: Provider) -> None:
        self._host, self._random = host, random.Random(7)
        self._past: float | None = time.time() - _PAST_DAYS * _DAY  # None once the chargers reach the present
        self._chargers: dict[str, Charger] = {}

    async def set_up(self, stack: contextlib.AsyncExitStack) -> None:
        """Add the site, connect its chargers until `stack` closes, and give them a week of history."""
        ask = self._host.ask
        await ask("POST /tariffs", name="estate", currency="EUR", per_kwh="0.25", vat="20", priority_per_kwh=["0.05"])
        await ask("POST /sites", name=SITE, tariff="estate", meter_seconds=0)
        for flat in _FLATS.values():
            await ask("POST /drivers", name=f"Flat {flat}", reference=f"HC-{flat:02}", email=f"flat{flat}@example.org")
            await ask("POST /tokens", id=_card(flat), driver=f"Flat {flat}")
        await ask(f"PATCH /drivers/{quote(RESIDENT)}/need", kwh=30, by="17:00")
        for name in (*_FLATS, _AMBULANCE_CHARGER, VISITORS_CHARGER):
            added = await ask("POST /chargers", id=name, site=SITE, wiring="L1,L2,L3")
            hardware = Hardware(clock=lambda: self._past or time.time(), register_wh=self._random.randrange(10**6))
            version = "1.6" if name in _FLATS else "2.0.1"
            charger = Charger(added["url"], Identity(added["password"]), version, hardware=hardware, meter_seconds=2)
            await stack.enter_async_context(charger.connected())
            self._chargers[name] = charger
        await self._simulate_past_week()
        await ask(f"PATCH /sites/{quote(SITE)}", limit_amps=_LIMIT_AMPS, reserve_amps=_RESERVE_AMPS)
        for circuit, amps in _CIRCUITS.items():
            await ask("POST /circuits", name=circuit, site=SITE, limit_amps=amps)
            for name in self._chargers:
                if name[0] == circuit[0]:
                    await ask(f"PATCH /chargers/{name}", circuit=circuit)
        await self._chargers[VISITORS_CHARGER].plug_in(Car(max_amps=16), None)

    async def is_shared(self) -> bool:
        """Return whether every car has a limit from the server, and draws current."""
        cars = (await self._host.ask(f"GET /sites/{quote(SITE)}/status"))["cars"]
        return all(car["limit_amps"] and car["drawn_amps"] for car in cars)

    async def simulate_traffic(self) -> None:
        """Let an ambulance come and go, and the residents leave and return in turn, until cancelled."""
        ambulance = self._chargers[_AMBULANCE_CHARGER]
        for name in itertools.cycle(name for name, flat in _FLATS.items() if f"Flat {flat}" != RESIDENT):
            await asyncio.sleep(_QUIET_SECONDS)
            await ambulance.plug_in(Car(), "AMBULANCE")
            await asyncio.sleep(_AMBULANCE_SECONDS)
            await ambulance.unplug()
            await self._chargers[name].unplug()
            await asyncio.sleep(_QUIET_SECONDS)
            await self._chargers[name].plug_in(_car(40), _card(_FLATS[name]))

    async def _simulate_past_week(self) -> None:
        """Step the chargers' clock through the past week. To the server, their messages look like an offline queue."""
        now = time.time()
        stays = {name: self._resident_stays(flat, now) for name, flat in _FLATS.items()}
        arrivals = [now - hours * _HOUR for hours in (70, 19, 6)]
        stays[_AMBULANCE_CHARGER] = [_Stay(at, at + 0.8 * _HOUR, "AMBULANCE", Car()) for at in arrivals]
        jumping_meter, jump_car = self._chargers["G4"].connector(), stays["G4"][-2].car
        while self._past and self._past < now:
            await asyncio.gather(*(self._advance(self._chargers[name], own) for name, own in stays.items()))
            self._limit_cars()
            if jumping_meter.car is jump_car:  # its meter jumps once, so that something is flagged
                jumping_meter.register_wh, jump_car = jumping_meter.register_wh + 150_000, Car()
            minutes = self._random.uniform(10, 15) if self._past > now - 1.2 * _DAY else self._random.uniform(60, 120)
            self._past += minutes * 60
        self._past = None
        for charger in self._chargers.values():
            await charger.report()
            if car := charger.connector().car:
                car.max_amps = 16

    async def _advance(self, charger: Charger, stays: list[_Stay]) -> None:
        """Plug in, unplug or send a meter reading, as the stays require at the charger's present time."""
        now, plugged = charger.hardware.clock(), charger.connector().car
        due = next((stay for stay in stays if stay.arrives <= now < stay.leaves), None)
        if plugged and (due is None or due.car is not plugged):
            await charger.unplug()
        elif plugged:
            await charger.report()
        elif due:
            await charger.plug_in(due.car, due.token)

    def _limit_cars(self) -> None:
        """Lower the cars' own limits to fit the site, since the server cannot control the past."""
        cars = {name: car for name, each in self._chargers.items() if (car := each.connector().car) and not car.is_full}
        ambulance = cars.pop(_AMBULANCE_CHARGER, None)
        for car in cars.values():
            car.max_amps = min(8 if ambulance else 16, (32 if ambulance else 50) // len(cars))

    def _resident_stays(self, flat: int, now: float) -> list[_Stay]:
        """Return about one stay a day, newest first. The newest began in the last few hours, and has not ended."""
        arrives = now - self._random.uniform(0.4, 2.5) * _HOUR
        stays = [_Stay(arrives, now + _DAY, _card(flat), Car(battery_kwh=100, soc_percent=15, max_amps=16))]
        while (arrives := arrives - self._random.uniform(10, 24) * _HOUR) > now - _PAST_DAYS * _DAY:
            leaves = arrives + self._random.uniform(4, 8) * _HOUR
            stays.append(_Stay(arrives, leaves, _card(flat), _car(self._random.uniform(15, 50))))
        return stays


def _car(wanted_kwh: float) -> Car:
    return Car(battery_kwh=75, soc_percent=100 - wanted_kwh / 0.75, max_amps=16)


def _card(flat: int) -> str:
    return f"04A1{flat * 2749:04X}"
