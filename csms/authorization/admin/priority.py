"""`csms priority`: the registry of emergency vehicles and paid priority (Vemulapalli 2012)."""

import contextlib
from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from csms.authorization.decision import ACCESS_CHANGED
from csms.authorization.levels import NO_LEVEL, highest, read_level, read_window
from csms.authorization.tokens.local import find_token
from csms.authorization.tokens.spelling import split_short_form, vehicle_uid
from csms.authorization.tokens.validity import FirstMoment, LastMoment, in_zone
from csms.common.errors import Invalid, NotFound
from csms.db.installation import provider_zone
from csms.db.pool import Row
from csms.events.log import EVENTS_APPENDED, Event, EventType, append
from csms.fleet.lookup import find_place
from csms.operations.context import Context
from csms.operations.declare import Input, NoInput, Output, Removed, operation
from csms.operations.fields import Name, RowId, Text
from csms.operations.principal import Role
from csms.operations.scope import SiteFiltered

_ALL_OTHER_TIMES = f"mon-sun={NO_LEVEL}"
_NOT_OVER = "g.revoked_at is null and $1 < coalesce(g.valid_until, 'infinity')"
_LOCK = "lock table grants in share row exclusive mode"  # so that no two overlap
_COLUMNS = """g.id, coalesce((select uid from tokens where id = g.token_id), g.vehicle_id) as token, g.level,
              coalesce(starts_with(g.vehicle_id, 'VID:'), false) as vehicle, g.authority,
              g.valid_from, g.valid_until, coalesce(g.weekly_windows, '[]') as windows"""


def _readable_window(text: str) -> str:
    read_window(text)
    return text


class GrantHolder(Input):
    token: Name = Field(description="The token's id, a vehicle's, or another provider's token as BETA*A1B2C3.")


class NewGrant(GrantHolder):
    level: Annotated[str, BeforeValidator(read_level)] | None = Field(
        None, description="1 to 5 for an emergency vehicle, 1 first; 6.1 to 6.9 for paid priority."
    )
    vehicle: bool = Field(False, description="The id is a vehicle's, and counts whoever pays for its charging.")
    authority: Text | None = Field(None, description="Who vouches for the vehicle.")
    valid_from: FirstMoment = Field(None, description="Its first day or moment; by default now.")
    valid_until: LastMoment = Field(None, description="Its last day or moment.")
    window: list[Annotated[Text, AfterValidator(_readable_window)]] = Field(
        [], max_length=50, description="Another level at some times, such as 'mon-fri 07-17=1'. May be repeated."
    )


class Revocation(GrantHolder):
    id: RowId | None = Field(None, description="Only the grant with this id; by default all, also those yet to begin.")


class Grant(Output):
    id: int
    token: str
    level: str
    vehicle: bool
    authority: str | None
    valid_from: datetime
    valid_until: datetime | None = Field(description="Its own end, or when a later grant takes over.")
    windows: list[str] = Field(description="In site time. The first that covers a time sets the level.")


class Revoked(Removed):
    remaining: list[Grant] = Field(description="Its grants that are still in force or yet to begin.")


class NewPriorityCap(Input):
    site: Name = Field(description="The site's name.")
    level: Annotated[Literal["1", "2", "3", "4", "5", "none"], BeforeValidator(str)] = Field(
        description="The highest level for a guest; 1 lifts the cap."
    )


class PriorityCap(Output):
    site: str
    level: str | None = Field(description="Null where no peer's level counts.")


@operation(
    "priority grant",
    "POST /grants",
    Role.ADMIN,
    arguments=["token"],
    example='04A1B2C3 --level 1 --authority "County ambulance service"',
)
async def grant(ctx: Context, new: NewGrant) -> Grant:
    """Serve a vehicle before ordinary drivers. From its first moment, this replaces an earlier grant."""
    zone = await provider_zone(ctx.db)
    since, until = max(in_zone(new.valid_from, zone) or ctx.now, ctx.now), in_zone(new.valid_until, zone)
    if until and until <= since:
        raise Invalid("is in the past" if until <= ctx.now else "is before its first moment", field="valid_until")
    level = new.level or highest(read_window(text)[1] for text in new.window)
    if level is None:
        raise Invalid("is required, unless a window gives one", field="level")
    token_id, vehicle = await _subject(ctx, new)
    await ctx.db.execute(_LOCK)
    replaced = await ctx.db.fetch(
        f"""update grants g set revoked_at = $1
            where {_NOT_OVER} and (token_id = $2 or vehicle_id = $3) and ($4 = $1 or valid_from >= $4) returning id""",
        ctx.now,
        token_id,
        vehicle,
        since,
    )
    (row,) = await ctx.db.fetch(
        f"""insert into grants as g
                (token_id, vehicle_id, level, authority, valid_from, valid_until, granted_until, weekly_windows)
            values ($1, $2, $3, $4, $5, $6, $6, $7) returning {_COLUMNS}""",
        token_id,
        vehicle,
        level,
        new.authority,
        since,
        until,
        (new.window or None) if new.level else [*new.window, _ALL_OTHER_TIMES],
    )
    await _end_each_at_the_next(ctx, token_id, [vehicle])
    await _tell(ctx, EventType.PRIORITY_GRANTED, row, replaces=sorted(key for (key,) in replaced))
    return Grant(**row)


@operation("priority revoke", "DELETE /grants/{token}", Role.ADMIN, example="04A1B2C3")
async def revoke(ctx: Context, given: Revocation) -> Revoked:
    """End one grant, or all of a token's or a vehicle's priority, also if it is charging now.

    A grant that a revoked renewal would have cut short lasts as long as it was granted for.
    """
    token_id, vehicles = None, [vehicle_uid(given.token), given.token.upper()]
    with contextlib.suppress(NotFound):
        token_id = await find_token(ctx.db, given.token)
    await ctx.db.execute(_LOCK)
    its_grants = f"{_NOT_OVER} and (token_id = $2 or vehicle_id = any($3))"
    revoked = await ctx.db.fetch(
        f"update grants g set revoked_at = $1 where {its_grants} and id = coalesce($4, id) returning {_COLUMNS}",
        ctx.now,
        token_id,
        vehicles,
        given.id,
    )
    if not revoked:
        lacks = f"grant {given.id} that is in force or yet to begin" if given.id else "priority"
        raise NotFound(f"{given.token} has no {lacks}; see csms priority list", field="id" if given.id else None)
    await _end_each_at_the_next(ctx, token_id, vehicles)
    for row in sorted(revoked, key=lambda row: row["valid_from"]):
        await _tell(ctx, EventType.PRIORITY_REVOKED, row)
    remaining = await ctx.db.fetch(
        f"select {_COLUMNS} from grants g where {its_grants} order by valid_from", ctx.now, token_id, vehicles
    )
    return Revoked(removed=given.token, remaining=[Grant(**row) for row in remaining])


@operation(
    "priority list",
    "GET /grants",
    Role.OPERATOR,
    columns=["id", "token", "level", "authority", "valid_from", "valid_until", "windows"],
)
async def list_grants(ctx: Context, _: NoInput) -> list[Grant]:
    """List the grants that are in force or yet to begin."""
    rows = await ctx.db.fetch(
        f"select {_COLUMNS} from grants g where {_NOT_OVER} order by level, token, valid_from", ctx.now
    )
    return [Grant(**row) for row in rows]


@operation("priority cap", "POST /priority-caps", Role.ADMIN, arguments=["site"], example="yard --level 3")
async def set_cap(ctx: Context, new: NewPriorityCap) -> PriorityCap:
    """Limit the level that a site honours on a peer's word. Our own grants are not capped."""
    site_id, level = (await find_place(ctx.db, new.site)).site_id, None if new.level == NO_LEVEL else new.level
    await ctx.db.execute(
        "insert into priority_caps values ($1, $2) on conflict (site_id) do update set level = $2", site_id, level
    )
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    return PriorityCap(site=new.site, level=level)


@operation("priority caps", "GET /priority-caps", Role.VIEWER, scope=SiteFiltered())
async def list_caps(ctx: Context, _: NoInput) -> list[PriorityCap]:
    """List the sites that limit their guests' level."""
    rows = await ctx.db.fetch(
        """select s.name as site, c.level from priority_caps c join sites s on s.id = c.site_id
           where c.level is distinct from '1' and ($1::bigint[] is null or s.id = any($1)) order by lower(s.name)""",
        ctx.site_ids,
    )
    return [PriorityCap(**row) for row in rows]


async def _subject(ctx: Context, new: NewGrant) -> tuple[int | None, str | None]:
    """One of our tokens, or an id that we hold no account for."""
    if new.vehicle:
        return None, vehicle_uid(new.token)
    try:
        return await find_token(ctx.db, new.token), None
    except NotFound:
        if split_short_form(new.token):
            return None, new.token.upper()
        raise


async def _end_each_at_the_next(ctx: Context, token_id: int | None, vehicles: Sequence[str | None]) -> None:
    await ctx.db.execute(
        f"""update grants g set valid_until = least(granted_until, (
                select min(valid_from) from grants later where revoked_at is null and valid_from > g.valid_from
                   and (later.token_id = g.token_id or later.vehicle_id = g.vehicle_id)))
            where {_NOT_OVER} and (token_id = $2 or vehicle_id = any($3))""",
        ctx.now,
        token_id,
        vehicles,
    )


async def _tell(ctx: Context, kind: EventType, grant: Row, **more: object) -> None:
    details = {name: grant[name] for name in ("token", "level", "authority", "valid_from", "valid_until")}
    await append(ctx.db, Event(kind, ctx.now, details={"grant": grant["id"], **details, **more}))
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    ctx.publish_after_commit(EVENTS_APPENDED, None)
