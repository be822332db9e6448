"""`csms site check`: the electrician's last step."""

from collections import defaultdict
from collections.abc import Iterator

from pydantic import Field

from csms.fleet.lookup import find_place
from csms.fleet.site_records import Named
from csms.operations.context import Context
from csms.operations.declare import Output, operation
from csms.operations.fields import Number
from csms.operations.keys import Role
from csms.operations.scope import SITE, Within
from csms.power.state import OutletState, SiteState, state_of

_ADVICE = {
    "never-connected": "Has never connected, and counts as 0 A. If it has power, it may charge with no limit.",
    "switched-off": "Is declared off, and counts as 0 A.",
    "no-site": "Has no site, so no limit counts it. If it is wired here: csms charger set ID --site SITE",
    "not-steered": "Cannot be steered now, and counts at what it may hold. See: csms status",
    "uncontrolled": "Takes no limits, so its rating is always kept for it.",
    "forgets-profiles": "Forgets its limits, so with no server it may draw its rating.",
    "unverified-phases": "Its wiring is not known, so cars count on all phases. See: csms charger set ID --wiring",
    "unverified-default": "Has not shown our default in its own schedule, so only its meter can confirm its limits.",
    "no-timed-limits": "Cannot change its limit on time by itself, so it gets only what is safe with no server.",
    "no-current-readings": "Has reported neither current nor power. See: csms site set SITE --measurands",
    "cannot-pause": "Cannot be paused, so its least current is always kept for it.",
    "cannot-start": "Its circuits have no room for the least current that it can safely be given.",
    "no-offline-authorization": "Could not be set up to accept cards with no server. See: csms alert list",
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


class SiteCheck(Output):
    site: str
    safe_without_server: bool
    verdict: str
    without_server: list[WorstCase]
    findings: list[Finding]


@operation("site check", "GET /sites/{name}/check", Role.VIEWER, example="yard", scope=Within(name=SITE))
async def check(ctx: Context, named: Named) -> SiteCheck:
    """List what is unverified on a site, and what it can draw at worst with no server."""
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
    state = await state_of(ctx.services, site_id)
    for outlet in state.outlets if state else []:
        for kind in _doubts(outlet, state):
            found[kind].append(outlet.name)
    lines = state.lines if state else []
    return SiteCheck(
        site=await ctx.db.fetchval("select name from sites where id = $1", site_id),
        safe_without_server=bool(state) and not any(line.unattended_excess_amps for line in lines),
        verdict=_verdict(state, len(found["never-connected"])),
        without_server=[
            WorstCase(
                circuit=n.circuit, phase=f"L{n.phase}", amps=n.unattended_amps, over_amps=n.unattended_excess_amps
            )
            for n in lines
        ],
        findings=[
            Finding(kind=kind, advice=text, chargers=found[kind]) for kind, text in _ADVICE.items() if found[kind]
        ],
    )


def _doubts(outlet: OutletState, state: SiteState | None) -> Iterator[str]:
    facts, habits = outlet.facts, outlet.habits
    is_steered = facts.charger.control != "none" and not (state and state.observing)
    doubts = {
        "uncontrolled": facts.charger.control == "none",
        "unverified-phases": not facts.phases_known and not facts.is_dc,
        "not-steered": is_steered and outlet.trouble is not None,
        "forgets-profiles": is_steered and not habits.keeps_profiles,
        "unverified-default": is_steered and facts.number not in habits.verified,
        "no-timed-limits": is_steered and habits.periods == 1 and bool(state and state.changes_by_itself),
        "cannot-pause": is_steered and not habits.pauses,
        "cannot-start": is_steered and not outlet.can_start,
        "no-offline-authorization": facts.charger.offline_problem is not None,
    }
    return (kind for kind, applies in doubts.items() if applies)


def _verdict(state: SiteState | None, never_connected: int) -> str:
    if state is None or not state.lines:
        return "The site has no limit, so its chargers draw what they like."
    worst = max(state.lines, key=lambda line: line.unattended_excess_amps)
    unseen = f" That leaves out the {never_connected} that never connected." if never_connected else ""
    if worst.unattended_excess_amps:
        over = f"{worst.unattended_excess_amps:g} A over its limit"
        when = "Since it is only observed" if state.observing else "With no server"
        return (
            f"{when}, L{worst.phase} of {worst.circuit} can carry {worst.unattended_amps:g} A, which is {over}.{unseen}"
        )
    amps = max(line.unattended_amps for line in state.lines if line.is_supply)
    now = "With the limits that chargers hold now and no server"
    return f"{now}, the supply carries at most {amps:g} A, and every circuit stays within its limit.{unseen}"
