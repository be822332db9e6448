"""Tokens as the operator writes and reads them."""

from collections.abc import Sequence
from datetime import datetime, tzinfo
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints, model_validator

from csms.accounts.drivers import ensure_drivers
from csms.authorization.decision import ACCESS_CHANGED
from csms.authorization.priority_registry import LevelQuery, find_levels
from csms.authorization.tokens.local import holder_sql, token_named_sql, unguessable_id
from csms.authorization.tokens.pins import make_pins
from csms.authorization.tokens.spelling import is_vehicle, vehicle_uid
from csms.authorization.tokens.validity import FirstMoment, LastMoment, in_zone
from csms.common.errors import Conflict, Failure
from csms.db.installation import provider_zone
from csms.db.pool import Row
from csms.fleet.lookup import find_place
from csms.operations.context import Context
from csms.operations.declare import Input, Output
from csms.operations.fields import Name, Names, Note, Printable, Text, Unaudited
from csms.operations.imports.rows import Refusals
from csms.operations.token_masks import is_mask


def _plain_id(uid: str) -> str:
    if uid.startswith("{"):
        raise ValueError("give the id alone, not a whole Service token")
    if is_mask(uid):
        raise ValueError("only stands for a hidden id; give the id itself, or see csms token adopt")
    return uid


# OCPP 1.6 carries no more than 20 characters.
Pin = Annotated[
    str, StringConstraints(min_length=4, max_length=20), Printable, Field(json_schema_extra={"format": "password"})
]


class TokenSettings(Input):
    valid_from: FirstMoment = Field(None, description="Its first day or moment.")
    valid_until: LastMoment = Field(None, description="Its last day or moment.")
    parent: Text | None = Field(None, description="Tokens with one parent id may stop each other's charging.")
    site: Names | None = Field(None, description="Accept it only at this site, and at no peer's. May be repeated.")
    max_concurrent: int | None = Field(None, ge=0, le=10_000, description="How many cars at once; 0 for any number.")
    note: Annotated[Note | None, Unaudited] = Field(None, description="For people.")

    def validity(self, zone: tzinfo) -> dict[str, datetime | None]:
        """Those of its two moments that were given. `zone` is the provider's."""
        typed = {"valid_from": self.valid_from, "valid_until": self.valid_until}
        return {name: in_zone(value, zone) for name, value in typed.items() if value is not None}


class NewToken(TokenSettings):
    id: Annotated[Name, AfterValidator(_plain_id)] = Field(
        default_factory=unguessable_id, description="The card's number; by default an unguessable id is generated."
    )
    pin: Annotated[Pin | None, Unaudited] = Field(
        None, description="Instead of an id: a code that is typed. It is never shown again."
    )
    driver: Annotated[Name | None, Unaudited] = Field(None, description="Who is billed. A new name adds a driver.")
    blocked: bool = Field(False, description="Refuse it for now.")

    @model_validator(mode="after")
    def _id_or_pin(self) -> Self:
        if self.pin and "id" in self.model_fields_set:
            raise ValueError("give an id or a PIN, not both; a PIN's token gets a generated id")
        return self

    @property
    def presented(self) -> str:
        """What a charger is shown. `find_token` finds the token by it."""
        return self.pin or self.id

    @property
    def kind(self) -> str:
        """An id of our own making is on no card."""
        return "vehicle" if is_vehicle(self.id) else "card" if "id" in self.model_fields_set else "app"


class ImportedToken(NewToken):
    # As `token list --csv` writes it. Ignoring the column would unblock a card.
    state: Annotated[Literal["active", "blocked"], BeforeValidator(str.lower)] = "active"

    @model_validator(mode="after")
    def _blocked_by_state(self) -> Self:
        self.blocked = self.blocked or self.state == "blocked"
        return self


class Token(Output):
    id: str = Field(description="For a PIN it is generated, and is not the PIN.")
    kind: str
    driver: str | None
    state: str
    priority: str | None
    valid_from: datetime | None
    valid_until: datetime | None
    parent: str | None
    sites: list[str] | None = Field(description="Null for anywhere.")
    max_concurrent: int | None
    note: str | None


async def site_ids(ctx: Context, names: Sequence[str] | None) -> list[int] | None:
    return [(await find_place(ctx.db, name)).site_id for name in names] if names else None


async def insert_tokens(ctx: Context, tokens: Sequence[NewToken]) -> Refusals:
    """The caller undoes it all if any is refused."""
    drivers = await ensure_drivers(ctx.db, [new.driver for new in tokens if new.driver])
    refusals: Refusals = {}
    sites: dict[tuple[str, ...], list[int] | None] = {}
    rows, zone = [], await provider_zone(ctx.db)
    for index, new in enumerate(tokens):
        if (names := tuple(new.site or ())) not in sites:
            try:
                sites[names] = await site_ids(ctx, names)
            except Failure as failure:
                refusals[index] = failure
        rows.append(
            {name: value or None for name, value in new}
            | new.validity(zone)
            | {"uid": new.presented, "driver_id": drivers.get(new.driver or ""), "site_ids": sites.get(names)}
            | {"kind": new.kind, "state": "blocked" if new.blocked else "active"}
        )
    added = await ctx.db.fetch(
        """with new as (select * from jsonb_to_recordset($1) as new (
                            uid text, pin text, driver_id bigint, kind text, state text, valid_from timestamptz,
                            valid_until timestamptz, site_ids bigint[], parent text, max_concurrent int, note text)),
           added as (insert into tokens
                         (uid, kind, state, valid_from, valid_until, site_ids, parent, max_concurrent, note)
                     select uid, kind, state, valid_from, valid_until, site_ids, parent, max_concurrent, note from new
                     where not exists (select from tokens t
                                       where token_key(t.pin) = token_key(new.uid) and t.pin is not null)
                     on conflict do nothing returning id, uid),
           known as (delete from unknown_tokens where token_key(uid) in (select token_key(uid) from added)),
           holders as (insert into token_holders (token_id, held_from, driver_id)
                       select id, '-infinity', driver_id from added join new using (uid) where driver_id is not null)
           select id, uid, pin is not null or token_key(uid) in (select key from pins) as is_pin
           from added join new using (uid)""",
        rows,
    )
    if typed := [row["id"] for row in added if row["is_pin"]]:
        await make_pins(ctx.db, typed, ctx.now)
    added_ids = {row["uid"] for row in added}
    taken = {index: new.presented for index, new in enumerate(tokens) if new.presented not in added_ids}
    for index, (uid, kind) in zip(taken, await _as_on_record(ctx, [*taken.values()]), strict=True):
        given = taken[index]
        named = given if uid.lower() == given.lower() else f"{uid}, which is the same as {given}"
        refusals[index] = Conflict(f"there is already a token {named}", field="id")
        if tokens[index].pin or kind == "pin":
            refusals[index] = Conflict("that PIN is in use; choose another", field="pin" if tokens[index].pin else "id")
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    return refusals


async def _as_on_record(ctx: Context, uids: list[str]) -> list[Row]:
    return await ctx.db.fetch(
        f"""select coalesce(t.uid, given.uid), t.kind from unnest($1::text[]) with ordinality given (uid, place)
            left join tokens t on t.id = {token_named_sql("given.uid")} order by place""",
        uids,
    )


async def token_view(ctx: Context, token_id: int) -> Token:
    return (await token_views(ctx, "t.id = $1", token_id))[0]


async def token_views(ctx: Context, condition: str, *values: object) -> list[Token]:
    rows = await ctx.db.fetch(
        f"""select t.uid as id, t.kind, t.state, t.valid_from, t.valid_until, t.parent, t.max_concurrent, t.note,
                   d.name as driver, t.id as key, case when t.site_ids is not null then
                       array(select name from sites where id = any(t.site_ids) order by name) end as sites
            from tokens t left join drivers d on d.id = {holder_sql("t.id", f"${len(values) + 1}")}
            where {condition}""",
        *values,
        ctx.now,
    )
    granted = await find_levels(ctx.db, [LevelQuery(None, row["key"], vehicle_uid(row["id"])) for row in rows], ctx.now)
    return [Token(**row, priority=level) for row, level in zip(rows, granted, strict=True)]
