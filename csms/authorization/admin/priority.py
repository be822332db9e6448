"""`csms priority`: the registry of emergency vehicles and paid priority (Vemulapalli 2012)."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from csms.authorization.decision import ACCESS_CHANGED
from csms.authorization.levels import NO_LEVEL, best_level, read_level, read_window
from csms.authorization.partner_tokens import names_for_grant
from csms.authorization.priority_registry import GRANT_NOT_OVER_SQL
from csms.authorization.tokens.local import lookup_token
from csms.authorization.tokens.spelling import vehicle_uid
from csms.authorization.tokens.validity import FirstMoment, LastMoment, in_zone
from csms.common.errors import Invalid, NotFound
from csms.db.installation import provider_zone
from csms.db.pool import Row
from csms.events.log import EVENTS_APPENDED, Event, EventType, append
from csms.fleet.lookup import find_place
from csms.operations.changes import Changes
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import Name, RowId, Text
from csms.operations.scope import SiteFiltered

_ALL_OTHER_TIMES = f"mon-sun={NO_LEVEL}"
_HOLDERS_GRANTS = f"{GRANT_NOT_OVER_SQL} and (token_id = $2 or vehicle_id = any($3))"
_LOCK = "lock table grants in share row exclusive mode"  # so that no two overlap
_COLUMNS = """g.id, coalesce((select uid from tokens where id = g.token_id), g.vehicle_id) as token, g.level,
              coalesce(starts_with(g.vehicle_id, 'VID:'), false) as vehicle, g.authority,
              g.valid_from, g.valid_until, coalesce(g.weekly_windows, '[]') as windows"""
_LISTED = ["id", "token", "level", "authority", "valid_from", "valid_until", "windows"]
_EXAMPLE = '04A1B2C3 --level 1 --authority "County ambulance service"'


def _readable_window(text: str) -> str:
    read_window(text)
    return text


class GrantHolder(Input):
    """The token or the vehicle that a grant is for."""

    token: Name = Field(
        description="A token's id, a vehicle's id, or a peer's token or contract id, such as BETA*A1B2C3."
    )


class NewGrant(GrantHolder):
    """A priority level to give."""

    level: Annotated[str, BeforeValidator(read_level)] | None = Field(
        None, description="The level: 1 (highest) to 5 for an emergency vehicle, or 6.1 to 6.9 for paid priority."
    )
    vehicle: bool = Field(False, description="The id is a vehicle's. It gets the level whoever pays for its charging.")
    authority: Text | None = Field(None, description="The organization that confirms the vehicle's right to the level.")
    valid_from: FirstMoment = Field(None, description="The day or time at which the grant begins. By default, now.")
    valid_until: LastMoment = Field(None, description="The last day or time at which the grant is valid.")
    window: list[Annotated[Text, AfterValidator(_readable_window)]] = Field(
        [], max_length=50, description="Give another level at some times, such as mon-fri 07-17=1."
    )


class Revocation(GrantHolder):
    """The grants to end."""

    id: RowId | None = Field(None, description="End only the grant with this id. By default all end, also future ones.")


class Grant(Output):
    """A priority level that has been given to a token or a vehicle."""

    id: int
    token: str
    level: str
    vehicle: bool
    authority: str | None
    valid_from: datetime
    valid_until: datetime | None = Field(description="When it ends, or when a later grant replaces it.")
    windows: list[str] = Field(description="Weekly times with other levels, in site time. The first that fits counts.")


class Revoked(Removed):
    """The token or the vehicle whose grants were ended."""

    remaining: list[Grant] = Field(description="Its grants that are still valid, or will be.")


class NewPriorityCap(Changes):
    """A site's limit on the levels that peers give."""

    when_empty: ClassVar = {"level": "1"}

    site: Name = Field(description="The site's name.")
    level: Annotated[Literal["1", "2", "3", "4", "5", "none"], BeforeValidator(str)] = Field(
        description="The highest level that a guest can have there. 1 removes the limit."
    )


class PriorityCap(Output):
    """The highest level that a site accepts from a peer."""

    site: str
    level: str | None = Field(description="Null means that no level from a peer counts.")


@operation("priority grant", "POST /grants", Role.ADMIN, arguments=["token"], example=_EXAMPLE)
async def grant(ctx: Context, new: NewGrant) -> Grant:
    """Give a token or a vehicle priority over ordinary drivers. When it begins, this replaces any earlier grant."""
    zone = await provider_zone(ctx.db)
    since, until = max(in_zone(new.valid_from, zone) or ctx.now, ctx.now), in_zone(new.valid_until, zone)
    if until and until <= since:
        raise Invalid("time-in-past" if until <= ctx.now else "grant-ends-before-start", field="valid_until")
    level = new.level or best_level(None, new.window)
    if level is None:
        raise Invalid("grant-needs-level", field="level")
    windows = (new.window or None) if new.level else [*new.window, _ALL_OTHER_TIMES]
    token_id, vehicle = await _find_holder(ctx, new)
    await ctx.db.execute(_LOCK)
    query = f"update grants set revoked_at = $1 where {_HOLDERS_GRANTS} and ($4 = $1 or valid_from >= $4) returning id"
    replaced = await ctx.db.fetch(query, ctx.now, token_id, [vehicle], since)
    query = f"""insert into grants as g
                    (token_id, vehicle_id, level, authority, valid_from, valid_until, granted_until, weekly_windows)
                values ($1, $2, $3, $4, $5, $6, $6, $7) returning {_COLUMNS}"""
    (row,) = await ctx.db.fetch(query, token_id, vehicle, level, new.authority, since, until, windows)
    await _end_each_at_the_next(ctx, token_id, [vehicle])
    await _publish(ctx, EventType.PRIORITY_GRANTED, row, replaces=sorted(key for (key,) in replaced))
    return Grant(**row)


@operation("priority revoke", "DELETE /grants/{token}", Role.ADMIN, example="04A1B2C3")
async def revoke(ctx: Context, given: Revocation) -> Revoked:
    """End the priority of a token or a vehicle, also if it is charging now.

    If you revoke only a renewal, the grant before it lasts as long as it was first granted for.
    """
    token_id, vehicles = await lookup_token(ctx.db, given.token), [vehicle_uid(given.token), given.token.upper()]
    vehicles += [] if token_id else filter(None, [await _guest_name(ctx, given.token)])
    await ctx.db.execute(_LOCK)
    query = f"update grants g set revoked_at = $1 where {_HOLDERS_GRANTS} and id = coalesce($4, id)"
    revoked = await ctx.db.fetch(f"{query} returning {_COLUMNS}", ctx.now, token_id, vehicles, given.id)
    if not revoked:
        code, field = ("no-such-grant", "id") if given.id else ("token-has-no-priority", None)
        raise NotFound(code, token=given.token, id=given.id, field=field)
    await _end_each_at_the_next(ctx, token_id, vehicles)
    await _revoke_copies(ctx, token_id)
    for row in sorted(revoked, key=lambda row: row["valid_from"]):
        await _publish(ctx, EventType.PRIORITY_REVOKED, row)
    query = f"select {_COLUMNS} from grants g where {_HOLDERS_GRANTS} order by valid_from"
    remaining = [Grant(**row) for row in await ctx.db.fetch(query, ctx.now, token_id, vehicles)]
    return Revoked(removed=given.token, remaining=remaining)


@operation("priority list", "GET /grants", Role.OPERATOR, columns=_LISTED)
async def list_grants(ctx: Context, _: NoInput) -> list[Grant]:
    """List the grants of priority that are valid now, or will be."""
    query = f"select {_COLUMNS} from grants g where {GRANT_NOT_OVER_SQL} order by level, token, valid_from"
    return [Grant(**row) for row in await ctx.db.fetch(query, ctx.now)]


@operation("priority cap", "POST /priority-caps", Role.ADMIN, arguments=["site"], example="yard --level 3")
async def set_cap(ctx: Context, new: NewPriorityCap) -> PriorityCap:
    """Limit the priority level that a site accepts from other providers. Your own grants are not limited."""
    site_id, level = (await find_place(ctx.db, new.site)).site_id, None if new.level == NO_LEVEL else new.level
    query = "insert into priority_caps (site_id, level) values ($1, $2) on conflict (site_id) do update set level = $2"
    await ctx.db.execute(query, site_id, level)
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    return PriorityCap(site=new.site, level=level)


@operation("priority caps", "GET /priority-caps", Role.VIEWER, scope=SiteFiltered())
async def list_caps(ctx: Context, _: NoInput) -> list[PriorityCap]:
    """List the sites that limit the priority level of guests."""
    query = """select s.name as site, c.level from priority_caps c join sites s on s.id = c.site_id
               where c.level is distinct from '1' and ($1::bigint[] is null or s.id = any($1)) order by lower(s.name)"""
    return [PriorityCap(**row) for row in await ctx.db.fetch(query, ctx.site_ids)]


async def grant_terms(ctx: Context, token_id: int) -> list[tuple[object, ...]]:
    """Return what a token's grants give from now on, so that those of two tokens can be compared."""
    query = f"""select level, greatest(valid_from, $1), valid_until, weekly_windows
                from grants where {_HOLDERS_GRANTS} order by valid_from"""
    return [tuple(row) for row in await ctx.db.fetch(query, ctx.now, token_id, [])]


async def copy_grants(ctx: Context, from_token_id: int, to_token_id: int, *, move: bool) -> None:
    """Give a new token the grants of the one that it replaces.

    With `move`, that one loses them. Otherwise it keeps them, and revoking one revokes its copy too.
    """
    await ctx.db.execute(_LOCK)
    kept = "level, authority, valid_until, granted_until, weekly_windows"
    copy = f"""insert into grants as g (token_id, valid_from, copy_of, {kept})
               select $4, greatest(valid_from, $1), case when $5 then copy_of else id end, {kept}
               from grants where {_HOLDERS_GRANTS} order by valid_from returning {_COLUMNS}"""
    for row in await ctx.db.fetch(copy, ctx.now, from_token_id, [], to_token_id, move):
        await _publish(ctx, EventType.PRIORITY_GRANTED, row, replaces=[])
    end = f"update grants g set revoked_at = $1 where {_HOLDERS_GRANTS} returning {_COLUMNS}"
    for row in await ctx.db.fetch(end, ctx.now, from_token_id, []) if move else []:
        await _publish(ctx, EventType.PRIORITY_REVOKED, row)


async def _find_holder(ctx: Context, new: NewGrant) -> tuple[int | None, str | None]:
    """Return the grant's `token_id` and `vehicle_id`. The latter is for a vehicle, or for another provider's token."""
    if new.vehicle:
        return None, vehicle_uid(new.token)
    if token_id := await lookup_token(ctx.db, new.token):
        return token_id, None
    if (name := await _guest_name(ctx, new.token)) is None:
        raise NotFound("no-such-token", id=new.token)
    return None, name


async def _guest_name(ctx: Context, typed: str) -> str | None:
    """Return the registry's name for another provider's token or contract."""
    names = await names_for_grant(ctx.db, typed)
    if len(names) > 1:
        raise Invalid("contract-of-several-peers", names=names, field="token")
    return names[0] if names else None


async def _end_each_at_the_next(ctx: Context, token_id: int | None, vehicles: Sequence[str | None]) -> None:
    """Let each of a holder's grants end when the next begins, or at its own end if that is sooner."""
    query = f"""update grants g set valid_until = least(granted_until, (
                    select min(valid_from) from grants later where revoked_at is null and valid_from > g.valid_from
                       and (later.token_id = g.token_id or later.vehicle_id = g.vehicle_id))) where {_HOLDERS_GRANTS}"""
    await ctx.db.execute(query, ctx.now, token_id, vehicles)


async def _revoke_copies(ctx: Context, token_id: int | None) -> None:
    """Revoke the copies of a token's revoked grants, so that a lost card's priority does not live on in a phone."""
    query = f"""update grants g set revoked_at = $1 where {GRANT_NOT_OVER_SQL}
                and copy_of in (select id from grants where token_id = $2 and revoked_at is not null)
                returning token_id, {_COLUMNS}"""
    for row in await ctx.db.fetch(query, ctx.now, token_id):
        await _end_each_at_the_next(ctx, row["token_id"], [])
        await _publish(ctx, EventType.PRIORITY_REVOKED, row)


async def _publish(ctx: Context, kind: EventType, grant: Row, **more: object) -> None:
    details = {name: grant[name] for name in ("token", "level", "authority", "valid_from", "valid_until")}
    await append(ctx.db, Event(kind, ctx.now, details={"grant": grant["id"], **details, **more}))
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    ctx.publish_after_commit(EVENTS_APPENDED, None)
