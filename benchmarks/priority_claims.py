"""Vemulapalli's priority charging, tried on real servers, and its queue of lower levels in the allocator."""

import asyncio
import math
from dataclasses import replace
from datetime import UTC, datetime

from benchmarks.markdown import paragraph, table, verdict
from benchmarks.pair import LIMIT_AMPS, Pair, pair, seconds_until
from chargepoint_sim.car import Car as SimulatedCar
from csms.power.model.circuits import AvailableCurrent
from csms.power.policies.allocate import allocate
from csms.power.policies.registry import POLICIES
from csms.power.policies.types import Car
from csms.power.prediction.departure import StayForecast

FOLLOW_SECONDS = 3
DAY_MINUTES = 24 * 60

Row = tuple[str, str, str]


def section() -> str:
    rows, peak_amps = asyncio.run(_live())
    return "\n\n".join(
        [
            "## Priority for emergency vehicles: Vemulapalli (2012)",
            paragraph(f"""The thesis proposes an architecture and simulates its look-up and queue. It measures nothing,
            and says that its simulation cannot pre-empt. So each thing that it proposes is tried here: on two real
            servers, with four simulated chargers on {LIMIT_AMPS} A and cars that take {FOLLOW_SECONDS} s to follow a
            limit. Times are from one run, from the car's arrival until it draws. The cars never drew more than
            {peak_amps:g} A together. The last two rows run the allocator alone for a day, with room for one car."""),
            table(("Claim", "Measured", "Verdict"), [*rows, *_queues()]),
            paragraph("""**Two things differ on purpose.** A vehicle's own word is not trusted, since the thesis itself
            names spoofing as unsolved. And waiting never outranks an emergency. The thesis also changes ISO 15118 and
            IEC 61850; fairamp speaks neither, and carries the id over OCPP and ISPCP."""),
        ]
    )


async def _live() -> tuple[list[Row], float]:
    async with pair("1.6", "2.0.1", "1.6", "2.1") as both:
        peak_amps = 0.0

        async def watch() -> None:
            nonlocal peak_amps
            while True:
                peak_amps = max(peak_amps, sum(both.drawn()))
                await asyncio.sleep(0.02)

        watcher = asyncio.create_task(watch())
        rows = [*await _look_ups(both), *await _preemptions(both)]
        watcher.cancel()
        return rows, peak_amps


async def _look_ups(both: Pair) -> list[Row]:
    host, charger = both.host, both.chargers[0]

    async def outcome(token: str) -> str:
        status = await charger.plug_in(SimulatedCar(), token)
        level = (await both.newest_session())["priority"] if status == "Accepted" else None
        await charger.unplug()
        return f"level {level}" if level else "no priority" if status == "Accepted" else "refused"

    for token in ("BLOCKED", "WEEKLY", "VID:001A2B3C4D5E"):
        await host.ask("POST /tokens", id=token)
    await host.ask("POST /grants", token="BLOCKED", level="1")
    await host.ask("POST /tokens/BLOCKED/block")
    await host.ask("PATCH /sites/yard", timezone="UTC")
    unknown, blocked, claimed = [await outcome(token) for token in ("STRANGER", "BLOCKED", "VID:001A2B3C4D5E+1")]
    levels = []
    for days in (0, 3):
        day = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")[(datetime.now(UTC).weekday() + days) % 7]
        await host.ask("POST /grants", token="WEEKLY", level="5", window=[f"{day}=1"])
        levels.append(await outcome("WEEKLY"))
    return [
        (
            "The account is authorized first, and then the priority",
            f"An unknown card is {unknown}, and a blocked one with a grant is {blocked}",
            verdict(unknown == blocked == "refused"),
        ),
        (
            "A level can depend on the day",
            f"One card gets {levels[0]} on its grant's day, and {levels[1]} on another",
            verdict(levels == ["level 1", "level 5"]),
        ),
        (
            "The vehicle's id carries its level",
            f"An id that claims level 1 with no grant gets {claimed}",
            verdict(claimed == "level 1"),
        ),
    ]


async def _preemptions(both: Pair) -> list[Row]:
    async def arrival(bay: int, token: str, expected: list[float]) -> float:
        arriving = asyncio.create_task(both.chargers[bay].plug_in(SimulatedCar(follow_seconds=FOLLOW_SECONDS), token))
        seconds = await seconds_until(lambda: both.drawn() == expected)
        await arriving
        return seconds

    for token in ("FLAT1", "FLAT2", "POLICE"):
        await both.host.ask("POST /tokens", id=token)
    await both.host.ask("POST /grants", token="POLICE", level="3")
    await both.home.ask("POST /tokens", id="AMBULANCE", driver="Ambulance service")
    await both.home.ask("POST /grants", token="AMBULANCE", level="1")
    await arrival(0, "FLAT1", [32, 0, 0, 0])
    await arrival(1, "FLAT2", [16, 16, 0, 0])
    own = await arrival(2, "POLICE", [0, 0, 32, 0])
    guest = await arrival(3, await both.card("AMBULANCE"), [0, 0, 0, 32])
    for bay in (2, 3):
        await both.chargers[bay].unplug()
    resumed = await seconds_until(lambda: both.drawn() == [16, 16, 0, 0])
    return [
        (
            "On a full supply, an emergency vehicle pre-empts the others",
            f"Level 3 draws all {LIMIT_AMPS} A after {own:.1f} s, and two ordinary cars are paused",
            verdict(own < math.inf),
        ),
        (
            "A higher level comes first, also on a visited network",
            f"A guest with level 1 from home takes it all from level 3 after {guest:.1f} s",
            verdict(guest < math.inf),
        ),
        (
            "Those that were pre-empted are served later",
            f"They draw 16 A each again {resumed:.1f} s after the two have left",
            verdict(resumed < math.inf),
        ),
    ]


def _queues() -> list[Row]:
    paid, ordinary = _minutes_served(_car(1, paid_level=1), _car(2))
    _, behind = _minutes_served(_car(1, level=5), _car(2))
    return [
        (
            "A paid sub-level is served ahead of ordinary drivers, and waiting keeps them from starving",
            f"Level 6.1 charges for {paid / DAY_MINUTES:.0%} of the day, "
            f"and an ordinary car for {ordinary / DAY_MINUTES:.0%}",
            verdict(paid > ordinary > 0),
        ),
        (
            "The queue averages waiting time and level, at every level",
            f"Behind level 5, an ordinary car charges for {behind} minutes",
            verdict(behind > 0),
        ),
    ]


def _car(key: int, level: int | None = None, paid_level: int | None = None) -> Car:
    return Car(key, ((0, 1),), 6, 32, 230, StayForecast(datetime.now(UTC)), level=level, paid_level=paid_level)


def _minutes_served(*first: Car) -> list[int]:
    cars = [*first]
    for _ in range(DAY_MINUTES):
        shares = allocate(cars, AvailableCurrent({(0, 1): 6}), POLICIES["equal"])
        cars = [
            replace(
                car,
                amps=amps,
                seconds_since_switch=60 + car.seconds_since_switch * (amps == car.amps),
                stayed_hours=car.stayed_hours + 1 / 60,
                offered_hours=car.offered_hours + bool(amps) / 60,
            )
            for car, amps in ((car, shares[car.key]) for car in cars)
        ]
    return [round(car.offered_hours * 60) for car in cars]
