"""`csms site ready`: whether a car could charge at a site now, and what is missing if not."""

from typing import Literal

from pydantic import Field

from csms.authorization.bays import excluded_sql
from csms.authorization.decision import Decision
from csms.authorization.tokens.local import decide_own
from csms.common.messages import Message
from csms.db.pool import Row
from csms.fleet.fields.availability import connectors_at
from csms.fleet.fields.sites import OneSite
from csms.fleet.lookup import find_place
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Worded
from csms.operations.scope import SITE, SiteScoped
from csms.power.model.circuits import circuit_label
from csms.power.runtime.snapshot_request import request_snapshot
from csms.power.status.room import LackOfRoom
from csms.power.status.snapshot import NO_CONTROLLER

_MAX_LISTED, _BATCH_SIZE = 3, 200
_CONNECTOR_CODES = {
    "never-connected": "obstacle-never-connected",
    "switched-off": "obstacle-switched-off",
    "offline": "obstacle-offline",
    "out-of-service": "obstacle-out-of-service",
    "faulted": "obstacle-faulted",
    "reserved": "obstacle-reserved",
}
_TOKEN_CODES = {
    "blocked": "obstacle-blocked",
    "expired": "obstacle-expired",
    "not-at-this-site": "obstacle-not-at-this-site",
    "no-credit": "obstacle-no-credit",
    "overdue": "refusal-overdue",
}

ObstacleKind = Literal[
    "no-charger", "never-connected", "switched-off", "offline", "out-of-service", "faulted", "reserved",
    "too-little-current", "no-card", "blocked", "expired", "not-at-this-site", "no-credit", "overdue", "only-bays",
]  # fmt: skip


class Obstacle(Output):
    """One thing that keeps cars from charging, and what it concerns."""

    kind: ObstacleKind
    text: Worded
    charger: str | None = None
    circuit: str | None = None
    token: str | None = None
    driver: str | None = None


class Readiness(Output):
    """Whether one of our drivers could charge at a site now."""

    site: str
    ready: bool
    obstacles: list[Obstacle] = Field(description="If not: why. Of the chargers and of the cards, a few are named.")


@operation("site ready", "GET /sites/{name}/readiness", Role.OPERATOR, example="yard", scope=SiteScoped(name=SITE))
async def check_readiness(ctx: Context, one: OneSite) -> Readiness:
    """Say whether a car could charge at a site now. If not, say what is missing: a charger, current or a card."""
    site_id = (await find_place(ctx.db, one.name)).site_id
    connectors, snapshot = await connectors_at(ctx.db, site_id), await request_snapshot(ctx.services, site_id)
    lacks = {lack.evse_id: lack for lack in (snapshot or NO_CONTROLLER).lacks_of_room}
    usable = [row for row in connectors if row["availability"] not in _CONNECTOR_CODES and row["id"] not in lacks]
    obstacles = [] if usable else _connector_obstacles(connectors, lacks)
    obstacles += await _token_obstacles(ctx, site_id, usable or connectors)
    return Readiness(site=one.name, ready=not obstacles, obstacles=obstacles)


def _connector_obstacles(connectors: list[Row], lacks: dict[int, LackOfRoom]) -> list[Obstacle]:
    if not connectors:
        return [Obstacle(kind="no-charger", text=Message("obstacle-no-charger"))]
    of_chargers, of_circuits = {}, {}
    for row in connectors:
        kind, charger = row["availability"], row["charger"]
        if code := _CONNECTOR_CODES.get(kind):
            of_chargers[charger, kind] = Obstacle(kind=kind, text=Message(code, charger=charger), charger=charger)
        if lack := lacks.get(row["id"]):
            label = circuit_label(lack.circuit)
            text = Message("obstacle-too-little-current", circuit=label, amps=lack.amps, needed=lack.needed_amps)
            place = {"charger": charger} if lack.is_charger_cap else {"circuit": lack.circuit or None}
            of_circuits[lack.circuit] = Obstacle(kind="too-little-current", text=text, **place)
    return [*of_chargers.values()][:_MAX_LISTED] + [*of_circuits.values()][:_MAX_LISTED]


async def _token_obstacles(ctx: Context, site_id: int, connectors: list[Row]) -> list[Obstacle]:
    """Return why no token opens any of these connectors, or nothing if one does."""
    evse_ids = [row["id"] for row in connectors]
    if await _any_is_open(ctx, [row["id"] for row in connectors if row["needs_no_card"]], [None]):
        return []
    uids = [uid for (uid,) in await ctx.db.fetch("select uid from tokens order by state = 'blocked', id")]
    refused, has_good_token = list[Decision](), False
    for start in range(0, len(uids), _BATCH_SIZE):
        decisions = await decide_own(ctx.db, [(uid, site_id) for uid in uids[start : start + _BATCH_SIZE]], ctx.now)
        refused += [each for each in decisions if not each.accepted]
        if accepted := [each for each in decisions if each.accepted]:
            has_good_token, needs_no_bay = True, not evse_ids or any(each.emergency for each in accepted)
            if needs_no_bay or await _any_is_open(ctx, evse_ids, [each.driver_id for each in accepted]):
                return []
    if has_good_token:
        return [Obstacle(kind="only-bays", text=Message("obstacle-only-bays"))]
    if not refused:
        return [Obstacle(kind="no-card", text=Message("obstacle-no-card"))]
    return [await _refusal(ctx, decision) for decision in refused[:_MAX_LISTED]]


async def _any_is_open(ctx: Context, evse_ids: list[int], driver_ids: list[int | None]) -> bool:
    query = f"""select exists (select from unnest($1::bigint[]) e (id), unnest($2::bigint[]) d (id)
                               where not {excluded_sql("e.id", "d.id", "$3")})"""
    return bool(await ctx.db.fetchval(query, evse_ids, driver_ids, ctx.now))


async def _refusal(ctx: Context, decision: Decision) -> Obstacle:
    kind, text = decision.status.value, Message(_TOKEN_CODES[decision.status])
    if not ctx.principal.may(Role.OPERATOR, None):  # cards and drivers belong to no site
        return Obstacle(kind=kind, text=text)
    driver = await ctx.db.fetchval("select name from drivers where id = $1", decision.driver_id)
    return Obstacle(kind=kind, text=text, token=decision.userid, driver=driver)
