"""The electrician's test of one charger, with a car plugged in. Its rating is kept free meanwhile, so it may fail."""

from collections.abc import Awaitable, Callable, Iterable
from typing import Literal, NamedTuple

from csms.power.charger_test.probe import ChargerProbe, Stopped
from csms.power.evse.limit_range import max_usable_amps, min_usable_amps
from csms.power.evse.measured_current import IDLE_AMPS, MeasuredCurrent, is_within

Result = Literal["passed", "failed", "not shown"]

STEPS = ("obeys", "phases", "pauses", "resumes", "schedule", "reboot")

_HIGH_AMPS = 16
_ALONE_SECONDS = 90


class StepResult(NamedTuple):
    step: str
    result: Result
    detail: str


class ChargerTestProcedure:
    def __init__(self, probe: ChargerProbe, tell: Callable[[str], Awaitable[None]], *, by_hand: bool) -> None:
        """With `by_hand` somebody cuts its power, and otherwise we send it a reset."""
        self._probe, self._tell, self._by_hand = probe, tell, by_hand
        self.steps: list[StepResult] = []
        self.found: dict[str, bool] = {}  # its habits

    async def run(self) -> None:
        probe = self._probe
        try:
            await self._tell("Making room for its rating")
            await probe.make_room()
            await self._steps()
        except Stopped as stopped:
            done = {step.step for step in self.steps}
            self.steps += [StepResult(name, "not shown", str(stopped)) for name in STEPS if name not in done]
        if self.found.get("obeys") and "keeps_profiles" in self.found:
            self.found["tested"] = True

    async def _steps(self) -> None:
        evse = self._probe.evse
        low, high = min_usable_amps(evse), max(min_usable_amps(evse), min(_HIGH_AMPS, max_usable_amps(evse)))
        await self._tell(f"Giving it {high} A")
        at_high = await self._probe.measure(high)
        meter_at_high = self._probe.meter_amps
        if at_high.min_amps < 3 * IDLE_AMPS:
            raise Stopped("the car takes no current; use one that is not full")
        await self._obeys(low, high, at_high)
        await self._pauses(low)
        self._phases(at_high, meter_at_high)
        if self.found.get("ends_at_zero"):
            raise Stopped("the charge has ended; start it again, and repeat the test")
        await self._resumes(low)
        await self._schedule(low, high)
        await self._reboot(0 if self._may_pause else low)

    @property
    def _may_pause(self) -> bool:
        return self.found.get("pauses", False)

    def _note(self, step: str, passed: bool, detail: str) -> None:
        self.steps.append(StepResult(step, "passed" if passed else "failed", detail))

    async def _obeys(self, low: int, high: int, at_high: MeasuredCurrent) -> None:
        at_low = at_high
        if low < high:
            await self._tell(f"Giving it {low} A")
            at_low = await self._probe.measure(low)
        obeys = is_within(at_high.min_amps, high) and is_within(at_low.min_amps, low)
        if obeys and low < high and is_within(at_high.min_amps, low):
            raise Stopped(
                f"the car takes only {at_high.min_amps:.0f} A, so a lower limit shows nothing; use another car"
            )
        self.found["obeys"] = obeys
        self._note(
            "obeys", obeys, f"it drew {at_high.min_amps:.1f} A of {high} A, and {at_low.min_amps:.1f} A of {low} A"
        )
        if not obeys:
            raise Stopped("it does not keep to its limits")

    async def _pauses(self, low: int) -> None:
        if self._probe.evse.charger.capabilities.ends_at_zero:
            self._note("pauses", False, "it is known to end the charge at 0 A, so it is not paused")
            return
        await self._tell("Pausing it")
        draw = await self._probe.measure(0)
        self.found["ends_at_zero"] = ended = not self._probe.has_its_car
        if ended:
            self._note("pauses", False, "it ended the charge at 0 A")
        elif is_within(draw.min_amps, low):
            self.found["pauses"] = draw.min_amps <= IDLE_AMPS
            self._note("pauses", self.found["pauses"], f"it drew {draw.min_amps:.1f} A of 0 A")
        else:
            self.found["obeys"] = False
            self._note("pauses", False, f"it drew {draw.min_amps:.1f} A of 0 A")
            raise Stopped("it takes 0 A for no limit")

    def _phases(self, draw: MeasuredCurrent, meter_at_high: tuple[float, ...] | None) -> None:
        """Its own meter tells the terminals. Only the building's can tell which of the supply's phases those are."""
        config, meter_now = self._probe.evse.config, self._probe.meter_amps
        if (places := draw.phases) is None:
            self.steps.append(StepResult("phases", "not shown", "it does not report the current on each phase"))
            return
        own = f"the car draws on {'terminals' if len(places) > 1 else 'terminal'} {_listed(p + 1 for p in places)}"
        falls = [before - now for before, now in zip(meter_at_high or (), meter_now or (), strict=False)]
        seen = [phase for phase, amps in enumerate(falls, start=1) if amps > draw.min_amps / 3]
        if len(seen) != len(places):
            if self._probe.site_phases == 1:
                self._note("phases", True, "the supply has one phase")
            else:
                self.steps.append(
                    StepResult("phases", "not shown", f"{own}; only a building's meter can confirm the wiring")
                )
            return
        text = f"{own}, which the building's meter shows on {_listed(f'L{phase}' for phase in seen)}"
        wired = sorted(config.phases[place] for place in places)
        if config.phases_known and wired != seen:
            self._note("phases", False, f"{text}, but its --wiring says {_listed(f'L{phase}' for phase in wired)}")
        else:
            self._note("phases", True, text)

    async def _resumes(self, low: int) -> None:
        if not self._may_pause:
            self.steps.append(StepResult("resumes", "not shown", "it was not paused"))
            return
        await self._tell(f"Resuming at {low} A")
        draw = await self._probe.measure(low)
        most = max(draw.min_amps, self._probe.peak_amps)
        if most <= IDLE_AMPS:
            raise Stopped("the car did not begin again after the pause; see: csms charger set-steering --never-pause")
        self.found["resumes_gently"] = is_within(most, low)
        self._note("resumes", is_within(most, low), f"it drew up to {most:.1f} A of {low} A")

    async def _schedule(self, low: int, high: int) -> None:
        """What it does with no server depends on this."""
        low = low if low < high else 0
        if self._probe.evse.charger.capabilities.periods == 1 or not (low or self._may_pause):
            self.steps.append(StepResult("schedule", "not shown", "it is given no limits that change by themselves"))
            return
        await self._tell(f"Giving it {high} A, and a time at which to fall to {low} A")
        draw = await self._probe.measure(low, first=high)
        self.found["takes_periods"] = is_within(draw.min_amps, low)
        self._note(
            "schedule", is_within(draw.min_amps, low), f"after that time it drew {draw.min_amps:.1f} A of {low} A"
        )

    async def _reboot(self, amps: int) -> None:
        probe = self._probe
        await probe.measure(amps)
        async with probe.refusing_it() as knocked:
            if self._by_hand:
                await self._tell("Now switch its power off for 10 seconds, and on again")
            else:
                await self._tell("Resetting it")
                await probe.reset()
            await probe.wait_for(knocked.is_set, "it did not restart, or did not try to connect again", seconds=300)
            hint = ". If the charge has ended, try to start a new one" if self._by_hand else ""
            await self._tell(f"Refusing its connection for {_ALONE_SECONDS} s{hint}")
            await probe.wait(_ALONE_SECONDS)
        await self._tell("Waiting for it to connect again")
        alone = await probe.drawn_alone()
        if is_within(alone.amps, amps) and not (alone.had_a_charge or self._by_hand):
            raise Stopped("the reset ended the charge, so nothing was shown; repeat the test with --power-cut")
        self.found["keeps_profiles"] = is_within(alone.amps, amps)
        detail = f"with no server it drew {alone.amps:.1f} A on average, of {amps} A"
        self._note("reboot", is_within(alone.amps, amps), detail)


def _listed(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))
