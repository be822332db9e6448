"""How a charger takes limits: what we have learnt of it, and what the operator says."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from csms.power.model.site_config import ChargerConfig

# With `watts`, the charger divides them by the phases that the car uses; with `watts-all-phases`, by all its own.
Unit = Literal["amps", "watts", "watts-all-phases"]
ProfileKind = Literal["absolute", "relative"]
SteerBy = Literal["transaction", "default"]


# The values that are faults of a firmware, and so hold for the other chargers that run it.
FAULTS = {"pauses": False, "resumes_gently": False, "keeps_profiles": False, "ends_at_zero": True}


class ProfileFormat(NamedTuple):
    unit: Unit
    profile_kind: ProfileKind


@dataclass(frozen=True, slots=True)
class Capabilities:
    unit: Unit = "amps"
    profile_kind: ProfileKind = "absolute"
    steer_by: SteerBy = "transaction"
    most_periods: int = 24
    tenths: bool = False
    pauses: bool = True  # 0 A stops the car
    resumes_gently: bool = True  # the first limit after a pause is obeyed
    keeps_profiles: bool = True
    keeps_time: bool = True
    shows_schedule: bool = True
    never_pause: bool = False
    ends_at_zero: bool = False  # 0 A ends its transaction
    takes_recurring: bool = True
    takes_periods: bool = True  # it changes its limit at the times in a profile
    # The rest is only ever learnt.
    asked: bool = False  # for its units and periods
    took_transaction_profile: bool = False
    verified: tuple[int, ...] = ()  # the EVSEs that have shown our default in their composite schedule
    disobedient: tuple[int, ...] = ()  # the EVSEs that drew more than their limit in every form that was tried
    obeys: bool = True  # false from a failed test until it is seen to keep a limit
    shows_no_limit: bool = False  # in its composite schedule, just after it has accepted our default
    tested: bool = False  # `csms charger test` has shown all of its ways
    seen_by_meters: tuple[str, ...] = ()

    @classmethod
    def of(cls, config: ChargerConfig, detected: dict[str, Any] | None = None) -> "Capabilities":
        seen = {"keeps_time": False} if config.has_wrong_clock else {}
        detected = dict(config.detected) if detected is None else detected
        # MicroOcpp answers so, and it applies no profile from a reboot until a server has told it the time.
        suspected = {"keeps_profiles": False} if detected.get("shows_no_limit") else {}
        values: dict[str, Any] = {**suspected, **config.model_capabilities, **detected, **seen, **config.configured}
        values |= {name: tuple(value) for name, value in values.items() if isinstance(value, list)}
        return cls(**values)

    @property
    def periods(self) -> int:
        """Firmware differs on what a relative profile counts from, so such a one holds a single limit."""
        is_timed = self.keeps_time and self.takes_periods and self.profile_kind == "absolute"
        return self.most_periods if is_timed else 1


class ChargerState:
    """What the EVSEs of one charger have in common."""

    def __init__(self, config: ChargerConfig) -> None:
        self.config, self.detected, self.capabilities = config, dict(config.detected), Capabilities.of(config)
        self.stored = self.detected  # a lesson makes a new dictionary
        self.model_findings: dict[str, bool | None] = {}  # not stored yet; None takes a finding back

    def update(self, config: ChargerConfig) -> None:
        """What is learnt is stored a moment later, so the database's word counts only after a forgetting."""
        if config != self.config:
            if config.reset_count != self.config.reset_count:
                self.detected = self.stored = dict(config.detected)
                self.model_findings = {}
            self.config, self.capabilities = config, Capabilities.of(config, self.detected)

    def learn(self, **capabilities: Any) -> bool:
        """Say whether that changes how it is steered."""
        before = self.capabilities
        if news := {
            n: value
            for n, value in capabilities.items()
            if n not in self.config.configured and getattr(before, n) != value
        }:
            self.detected = self.detected | news
            self.capabilities = Capabilities.of(self.config, self.detected)
            self.model_findings |= {n: v if v == FAULTS[n] else None for n, v in news.items() if n in FAULTS}
        return self.capabilities != before

    def tested(self, found: dict[str, bool]) -> None:
        """A test also shows what is sound, and that outranks what was only suspected."""
        self.detected = self.detected | {name: value for name, value in found.items() if name != "tested"}
        self.capabilities = Capabilities.of(self.config, self.detected)
        self.model_findings |= found

    def forms(self, *, is_dc: bool) -> list[ProfileFormat]:
        """The forms that a profile may take, the present one first. On DC, amps would be those of the battery."""
        capabilities, configured = self.capabilities, self.config.configured
        other_unit: Unit = "watts" if capabilities.unit == "amps" else "amps"
        other_kind: ProfileKind = "relative" if capabilities.profile_kind == "absolute" else "absolute"
        units: list[Unit] = [capabilities.unit] if "unit" in configured else [capabilities.unit, other_unit]
        kinds = [capabilities.profile_kind] if "profile_kind" in configured else [capabilities.profile_kind, other_kind]
        units = ["watts-all-phases"] if is_dc else units
        return [ProfileFormat(unit, kind) for unit in units for kind in kinds]

    def use(self, form: ProfileFormat, *, is_dc: bool) -> None:
        self.learn(profile_kind=form.profile_kind, **({} if is_dc else {"unit": form.unit}))
