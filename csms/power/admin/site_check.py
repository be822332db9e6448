"""`csms site check`: the electrician's last step. It calls nothing safe that has not been seen."""

from collections import defaultdict
from collections.abc import Iterator

from pydantic import Field

from csms.authorization.offline.charger_state import STANDS_ALONE_SQL
from csms.fleet.fields.sites import OneSite
from csms.fleet.lookup import find_place
from csms.operations.context import Context
from csms.operations.declare import Output, operation
from csms.operations.fields import Number
from csms.operations.principal import Role
from csms.operations.scope import SITE, SiteScoped
from csms.power.runtime.site_state import state_of
from csms.power.status.snapshot import EvseSnapshot, PhaseSnapshot, SiteSnapshot
from csms.power.status.worst_case import NO_SHARE

_ADVICE = {
    "never-connected": "Has never connected, and counts as 0 A. If it has power, it may charge with no limit.",
    "switched-off": "Is declared off, and counts as 0 A.",
    "retired-with-current": "Is retired, but may still charge. Cut its power, then: csms charger set ID --switched-off",
    "no-site": "Has no site, so no limit counts it. If it is wired here: csms charger set ID --site SITE",
    "not-steered": "Cannot be steered now, and counts at what it may hold. See: csms status",
    "uncontrolled": "Takes no limits, so its rating is always kept for it.",
    "forgets-profiles": "Loses its limits in a reboot, so after a power cut with no server it may draw its rating. "
    "No server can prevent that: set the charger's own limit so low that all fit together.",
    "untested": "Neither it nor another of its model has passed a test. Plug in a car, then: csms charger test ID",
    "unverified-phases": "Its wiring is not known, so cars count on all phases. See: csms charger set ID --wiring",
    "unverified-default": "Has not shown our default in its own schedule, so only its meter can confirm its limits.",
    "unverified-meter": "The building's meter has not been seen to move with its car yet, so that car counts twice.",
    "unseen-by-meter": "The building's meter does not move with its car. If no charger is behind that meter, "
    "set it again with --excludes-cars.",
    "no-timed-limits": "Cannot change its limit on time by itself, so it gets only what is safe with no server.",
    "no-current-readings": "Has reported neither current nor power. See: csms site set SITE --measurands",
    "cannot-pause": "Cannot be paused, so its least current is always kept for it.",
    "ends-at-zero": "Ends the charge at 0 A, so its least current is kept for it where there is room.",
    "cannot-start": "Its circuits have no room for the least current that it can safely be given.",
    "bay-short": "Is an emergency bay, but does not hold the current for it now. See: csms alert list",
    "no-offline-authorization": "With no server it may refuse a good card, or take a bad one. See: csms alert list",
}


class Finding(Output):
    kind: str
    advice: str
    chargers: list[str]


class WorstCase(Output):
    circuit: str
    phase: str
    amps: Number = Field(description="Cars and the building's worst case, once the server has been gone for a while.")
    over_amps: Number = Field(description="By how much that is above its lowest limit of the week.")
    if_untested_fail_amps: Number = Field(description="The same, with each untested charger at its rating.")


class NewCar(Output):
    """What a car gets that arrives when the server has been gone for a while."""

    amps: Number
    hours_a_day: Number
    longest_wait_hours: Number | None = Field(description="Between two turns. Null if it gets nothing.")
    chargers: list[str]


class SiteCheck(Output):
    site: str
    safe_without_server: bool = Field(description="True only if that rests on no charger that has not been tested.")
    verdict: str
    without_server: list[WorstCase]
    new_cars: list[NewCar]
    findings: list[Finding]


@operation("site check", "GET /sites/{name}/check", Role.VIEWER, example="yard", scope=SiteScoped(name=SITE))
async def check(ctx: Context, named: OneSite) -> SiteCheck:
    """List what is unverified on a site, what it can draw at worst with no server, and what a car then gets."""
    site_id, found = (await find_place(ctx.db, named.name)).site_id, defaultdict(list)
    for name, kind in await ctx.db.fetch(
        """select c.ocpp_id, case when k.id is null then 'no-site' when c.state = 'commissioning' then 'never-connected'
                                  when c.state = 'switched-off' then c.state else 'no-current-readings' end
           from chargers c left join circuits k on k.id = c.circuit_id
           where c.state <> 'retired' and (k.id is null or k.site_id = $1 and (c.state <> 'active' or (
               select bool_and(num_nonnulls(amps_l1, amps_l2, amps_l3, power_w) = 0) from readings
               where edge is null and session_id = (select max(id) from sessions where charger_id = c.id))))
           order by lower(c.ocpp_id)""",
        site_id,
    ):
        found[kind].append(name)
    state, alike = await state_of(ctx.services, site_id), defaultdict(list)
    with_lists = await ctx.db.fetchval(
        f"""select array(select c.id from chargers c join circuits own on own.id = c.circuit_id
                         where own.site_id = $1 and (c.keeps_local_list or c.free or {STANDS_ALONE_SQL}))""",
        site_id,
    )
    for evse in state.evses if state else []:
        assert state
        for kind in _doubts(evse, state):
            found[kind].append(evse.name)
        if not (state.observing or evse.config.charger.retiring or evse.config.charger.control == "none"):
            can_start = evse.config.charger.id in with_lists and not evse.config.charger.offline_problem
            alike[evse.offline_share if can_start else NO_SHARE].append(evse.name)
    return SiteCheck(
        site=await ctx.db.fetchval("select name from sites where id = $1", site_id),
        safe_without_server=bool(state and state.is_verified_safe),
        verdict=_verdict(state),
        without_server=[
            WorstCase(
                circuit=line.circuit,
                phase=f"L{line.phase}",
                amps=line.unattended_amps,
                over_amps=line.unattended_excess_amps,
                if_untested_fail_amps=line.unverified_amps,
            )
            for line in (state.lines if state else [])
        ],
        new_cars=[NewCar(**share._asdict(), chargers=names) for share, names in alike.items()],
        findings=[
            Finding(kind=kind, advice=text, chargers=found[kind]) for kind, text in _ADVICE.items() if found[kind]
        ],
    )


def _doubts(evse: EvseSnapshot, state: SiteSnapshot) -> Iterator[str]:
    config, capabilities = evse.config, evse.capabilities
    if config.charger.retiring:
        return iter(["retired-with-current"] if evse.max_amps_ever else [])
    is_steered = config.charger.control != "none" and not state.observing
    doubts = {
        "uncontrolled": config.charger.control == "none",
        "unverified-phases": not config.phases_known and not config.is_dc,
        "not-steered": is_steered and evse.trouble is not None,
        "forgets-profiles": is_steered and not capabilities.keeps_profiles,
        "untested": is_steered and not capabilities.tested,
        "unverified-default": is_steered and config.number not in capabilities.verified,
        "unverified-meter": "unknown" in evse.meter_coverage,
        "unseen-by-meter": "unseen" in evse.meter_coverage,
        "no-timed-limits": is_steered and capabilities.periods == 1 and state.changes_by_itself,
        "cannot-pause": is_steered and not capabilities.pauses,
        "ends-at-zero": is_steered and capabilities.ends_at_zero,
        "cannot-start": is_steered and not evse.can_start,
        "bay-short": is_steered and evse.lacks_its_guarantee,
        "no-offline-authorization": config.charger.offline_problem is not None,
    }
    return (kind for kind, applies in doubts.items() if applies)


def _verdict(state: SiteSnapshot | None) -> str:
    if state is None or not state.lines:
        return "The site has no limit, so its chargers draw what they like."
    worst = max(state.lines, key=lambda line: line.unattended_excess_amps)
    if worst.unattended_excess_amps:
        when = "Since it is only observed" if state.observing else "With no server"
        return f"Not safe. {when}, {_over(worst, worst.unattended_amps, worst.unattended_excess_amps)}."
    amps = max(line.unattended_amps for line in state.lines if line.is_supply)
    worst = max(state.lines, key=lambda line: line.unverified_excess_amps)
    if worst.unverified_excess_amps:
        return (
            f"Not verified. If every charger keeps its limits with no server, the supply carries at most {amps:g} A. "
            f"If the untested ones do not, {_over(worst, worst.unverified_amps, worst.unverified_excess_amps)}."
        )
    amps = max(line.unverified_amps for line in state.lines if line.is_supply)
    return f"With no server, the supply carries at most {amps:g} A, and every circuit stays within its limit."


def _over(line: PhaseSnapshot, amps: float, excess: float) -> str:
    return f"L{line.phase} of {line.circuit} can carry {amps:g} A, which is {excess:g} A over its limit"
