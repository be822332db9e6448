"""The steps of a charger test, and what each shows about the charger."""

from collections.abc import Awaitable, Callable
from typing import Literal

from csms.common.messages import Message
from csms.operations.declare import Output
from csms.operations.fields import Worded
from csms.power.charger_test.probe import ChargerProbe, ChargerTestStopped
from csms.power.evse.limit_range import max_usable_amps, min_usable_amps
from csms.power.evse.measured_current import IDLE_AMPS, MeasuredCurrent, is_within

_STEPS = ("obeys", "phases", "pauses", "resumes", "schedule", "reboot")
_HIGH_AMPS = 16
_OFFLINE_SECONDS = 90


class ChargerTestStep(Output):
    """The result of one step of a charger's test."""

    step: str
    result: Literal["passed", "failed", "not shown"]
    detail: Worded


class ChargerTestProcedure:
    """One run of the test. With `power_cut` somebody switches the charger off and on; otherwise we send a Reset."""

    def __init__(self, probe: ChargerProbe, report: Callable[[Message], Awaitable[None]], *, power_cut: bool) -> None:
        self._probe, self._report, self._power_cut = probe, report, power_cut
        self.steps: list[ChargerTestStep] = []
        self.found: dict[str, bool] = {}  # fields of `Capabilities`

    async def run(self) -> None:
        """Go through the steps. If the test cannot go on, the rest are "not shown", with the reason."""
        try:
            await self._run_steps()
        except ChargerTestStopped as stopped:
            done = {step.step for step in self.steps}
            for name in (name for name in _STEPS if name not in done):
                self._record(name, None, stopped.message)
        if self.found.get("obeys") and "keeps_profiles" in self.found:
            self.found["tested"] = True

    async def _run_steps(self) -> None:
        probe = self._probe
        await self._report(Message("test-making-room"))
        await probe.make_room()
        low = min_usable_amps(probe.evse)
        high = max(low, min(_HIGH_AMPS, max_usable_amps(probe.evse)))
        await self._report(Message("test-giving-limit", amps=high))
        at_high, meter_at_high = await probe.measure(high), probe.meter_amps
        if at_high.min_amps < 3 * IDLE_AMPS:
            raise ChargerTestStopped("test-car-takes-nothing")
        await self._check_obeys(low, high, at_high.min_amps)
        await self._check_pauses(low)
        self._record("phases", *self._check_phases(at_high, meter_at_high))
        if self.found.get("ends_at_zero"):
            raise ChargerTestStopped("test-charge-ended")
        await self._check_resumes(low)
        await self._check_schedule(low if low < high else 0, high)
        await self._check_reboot(0 if self.found.get("pauses") else low)

    def _record(self, step: str, passed: bool | None, detail: Message) -> None:
        result = "not shown" if passed is None else "passed" if passed else "failed"
        self.steps.append(ChargerTestStep(step=step, result=result, detail=detail))

    async def _check_obeys(self, low: int, high: int, at_high: float) -> None:
        at_low = at_high
        if low < high:
            await self._report(Message("test-giving-limit", amps=low))
            at_low = (await self._probe.measure(low)).min_amps
        obeys = is_within(at_high, high) and is_within(at_low, low)
        if obeys and low < high and is_within(at_high, low):
            raise ChargerTestStopped("test-car-takes-little", drawn=at_high)
        self.found["obeys"] = obeys
        detail = Message("test-drew-at-two-limits", at_high=at_high, high=high, at_low=at_low, low=low)
        self._record("obeys", obeys, detail)
        if not obeys:
            raise ChargerTestStopped("test-limits-ignored")

    async def _check_pauses(self, low: int) -> None:
        if self._probe.evse.charger.capabilities.ends_at_zero:
            self._record("pauses", False, Message("test-known-to-end-at-zero"))
            return
        await self._report(Message("test-pausing"))
        drawn = (await self._probe.measure(0)).min_amps
        self.found["ends_at_zero"] = ended = not self._probe.has_its_car
        if ended:
            self._record("pauses", False, Message("test-ended-at-zero"))
            return
        self._record("pauses", drawn <= IDLE_AMPS, Message("test-drew-while-paused", drawn=drawn))
        if not is_within(drawn, low):
            self.found["obeys"] = False
            raise ChargerTestStopped("test-zero-is-unlimited")
        self.found["pauses"] = drawn <= IDLE_AMPS

    def _check_phases(self, at_high: MeasuredCurrent, meter_at_high: tuple[float, ...]) -> tuple[bool | None, Message]:
        """Check its wiring. Its own meter tells the terminals, and only the building's tells the supply's phases."""
        config = self._probe.evse.config
        if (indexes := at_high.phases) is None:
            return None, Message("test-no-phase-currents")
        car = Message("test-terminals", count=len(indexes), terminals=[index + 1 for index in indexes])
        falls = [before - now for before, now in zip(meter_at_high, self._probe.meter_amps, strict=False)]
        phases = [f"L{phase}" for phase, amps in enumerate(falls, start=1) if amps > at_high.min_amps / 3]
        if len(phases) != len(indexes):
            if self._probe.site_phases == 1:
                return True, Message("test-one-phase-supply")
            return None, Message("test-wiring-unconfirmed", car=car)
        seen = Message("test-wiring-seen", car=car, phases=phases)
        wired = sorted(f"L{config.phases[index]}" for index in indexes)
        if config.phases_known and wired != phases:
            return False, Message("test-wiring-differs", seen=seen, phases=wired)
        return True, seen

    async def _check_resumes(self, low: int) -> None:
        if not self.found.get("pauses"):
            self._record("resumes", None, Message("test-not-paused"))
            return
        await self._report(Message("test-resuming", amps=low))
        drawn = max((await self._probe.measure(low)).min_amps, self._probe.peak_amps)
        if drawn <= IDLE_AMPS:
            raise ChargerTestStopped("test-car-did-not-resume")
        self.found["resumes_gently"] = passed = is_within(drawn, low)
        self._record("resumes", passed, Message("test-drew-on-resuming", drawn=drawn, amps=low))

    async def _check_schedule(self, low: int, high: int) -> None:
        """See whether it lowers its limit on a timer. What it does with no server depends on this."""
        if self._probe.evse.charger.capabilities.periods == 1 or not (low or self.found.get("pauses")):
            self._record("schedule", None, Message("test-no-timed-limits"))
            return
        await self._report(Message("test-giving-schedule", high=high, low=low))
        drawn = (await self._probe.measure(low, first=high)).min_amps
        self.found["takes_periods"] = passed = is_within(drawn, low)
        self._record("schedule", passed, Message("test-drew-after-fall", drawn=drawn, amps=low))

    async def _check_reboot(self, amps: int) -> None:
        """See whether it keeps its limit over a restart with no server."""
        probe = self._probe
        await probe.measure(amps)
        async with probe.refusing_connections() as has_tried:
            await self._report(Message("test-cut-power" if self._power_cut else "test-resetting"))
            if not self._power_cut:
                await probe.reset()
            await probe.wait_for(has_tried.is_set, Message("test-no-restart"), seconds=300)
            code = "test-refusing-after-power-cut" if self._power_cut else "test-refusing"
            await self._report(Message(code, seconds=_OFFLINE_SECONDS))
            await probe.wait(_OFFLINE_SECONDS)
        await self._report(Message("test-awaiting-connection"))
        drawn, had_transaction = await probe.measure_offline()
        if (passed := is_within(drawn, amps)) and not (had_transaction or self._power_cut):
            raise ChargerTestStopped("test-reset-ended-charge")
        self.found["keeps_profiles"] = passed
        self._record("reboot", passed, Message("test-drew-offline", drawn=drawn, amps=amps))
