"""`csms token`."""

import asyncio
from collections.abc import Sequence
from typing import Annotated

from pydantic import AfterValidator, Field

from csms.access.decision import ACCESS_CHANGED
from csms.access.tokens import find_token, grant_in_force_sql, holder_sql, unguessable_id
from csms.accounts.drivers import ensure_drivers
from csms.errors import Conflict
from csms.operations.context import Context
from csms.operations.declare import Input, Nothing, Output, Removed, operation
from csms.operations.fields import Name, Text, Unaudited
from csms.operations.keys import Role
from csms.operations.sheet import ItemRefused, read_sheet, single_item
from csms.operations.upload import Upload
from csms.store.database import unless_in_use


def _not_a_service_token(uid: str) -> str:
    if uid.startswith("{"):
        raise ValueError("give the id alone, not a whole Service token")
    return uid


class OneToken(Input):
    id: Name = Field(description="The token's id. Letter case does not matter.")


class NewToken(Input):
    id: Annotated[Name, AfterValidator(_not_a_service_token)] = Field(
        default_factory=unguessable_id, description="The card's number; by default an unguessable id is generated."
    )
    driver: Annotated[Name | None, Unaudited] = Field(None, description="Who is billed. A new name adds a driver.")


class NewHolder(OneToken):
    driver: Annotated[Text, Unaudited] = Field(description="Who is billed from now on; '' for nobody.")


class TokenFile(Input):
    file: Upload = Field(description="CSV with the columns id and driver.")


class Token(Output):
    id: str
    driver: str | None
    state: str
    priority: str | None


class TokensImported(Output):
    added: int
    ignored_columns: list[str]


class Card(Output):
    """The Service token."""

    svr: str
    id: str
    sp: str
    inf: str


@operation("token add", "POST /tokens", Role.OPERATOR, arguments=["id"], example='04A1B2C3 --driver "Flat 12"')
async def add_token(ctx: Context, new: NewToken) -> Token:
    """Add a card, or another token that starts charging."""
    with single_item():
        await _insert(ctx, [new])
    ctx.audit_details["id"] = new.id
    return await _show(ctx, await find_token(ctx.db, new.id))


@operation("token import", "POST /token-imports", Role.OPERATOR, arguments=["file"], example="cards.csv")
async def import_tokens(ctx: Context, given: TokenFile) -> TokensImported:
    """Add tokens from a CSV file with the columns id and driver: all of them, or none."""
    sheet = await asyncio.to_thread(read_sheet, given.file, NewToken)
    with sheet.naming_rows():
        await _insert(ctx, sheet.items)
    return TokensImported(added=len(sheet.items), ignored_columns=sheet.ignored_columns)


@operation("token list", "GET /tokens", Role.OPERATOR)
async def list_tokens(ctx: Context, _: Nothing) -> list[Token]:
    """List the tokens."""
    return await _tokens(ctx, None)


@operation("token show", "GET /tokens/{id}", Role.OPERATOR, example="04A1B2C3")
async def show_token(ctx: Context, one: OneToken) -> Token:
    """Show a token."""
    return await _show(ctx, await find_token(ctx.db, one.id))


@operation("token set", "PATCH /tokens/{id}", Role.OPERATOR, example='04A1B2C3 --driver "Flat 14"')
async def set_token(ctx: Context, change: NewHolder) -> Token:
    """Hand a token to another driver. Earlier charging sessions stay with the one who held it then."""
    token_id = await find_token(ctx.db, change.id)
    driver_id = (await ensure_drivers(ctx.db, [change.driver]))[change.driver] if change.driver else None
    await ctx.db.execute(
        """insert into token_holders (token_id, held_from, driver_id)
           select $1, case when count(*) = 0 then '-infinity' else $2::timestamptz end, $3
           from token_holders where token_id = $1""",
        token_id,
        ctx.now,
        driver_id,
    )
    ctx.audit_details["driver_id"] = driver_id
    return await _show(ctx, token_id)


@operation("token block", "POST /tokens/{id}/block", Role.OPERATOR, example="04A1B2C3")
async def block_token(ctx: Context, one: OneToken) -> Token:
    """Refuse a token from now on, and stop any charging that it has started at our chargers."""
    return await _set_state(ctx, one.id, "blocked")


@operation("token unblock", "POST /tokens/{id}/unblock", Role.OPERATOR, example="04A1B2C3")
async def unblock_token(ctx: Context, one: OneToken) -> Token:
    """Accept a blocked token again."""
    return await _set_state(ctx, one.id, "active")


@operation("token card", "GET /tokens/{id}/card", Role.OPERATOR, example="04A1B2C3 --qr card.png")
async def show_card(ctx: Context, one: OneToken) -> Card:
    """Show the Service token, with which its driver charges at other providers."""
    token = await _show(ctx, await find_token(ctx.db, one.id))
    return Card(svr=ctx.services.addresses.ispcp_url, id=token.id, sp=ctx.services.provider_id, inf="")


@operation("token remove", "DELETE /tokens/{id}", Role.OPERATOR, example="04A1B2C3")
async def remove_token(ctx: Context, one: OneToken) -> Removed:
    """Remove a token that has never been used."""
    with unless_in_use(f"the token {one.id} has been used, so it stays on record; use csms token block"):
        await ctx.db.execute("delete from tokens where id = $1", await find_token(ctx.db, one.id))
    return Removed(removed=one.id)


async def _insert(ctx: Context, tokens: Sequence[NewToken]) -> None:
    drivers = await ensure_drivers(ctx.db, [new.driver for new in tokens if new.driver])
    added = await ctx.db.fetch(
        """with new as (select * from unnest($1::text[], $2::bigint[]) as new (uid, driver_id)),
           added as (insert into tokens (uid) select uid from new on conflict do nothing returning id, uid),
           holders as (insert into token_holders (token_id, held_from, driver_id)
                       select id, '-infinity', driver_id from added join new using (uid) where driver_id is not null)
           select uid from added""",
        [new.id for new in tokens],
        [drivers.get(new.driver or "") for new in tokens],
    )
    added_ids = {row["uid"] for row in added}
    for index, new in enumerate(tokens):
        if new.id not in added_ids:
            raise ItemRefused(index, Conflict(f"there is already a token {new.id}", field="id"))


async def _set_state(ctx: Context, uid: str, state: str) -> Token:
    token_id = await find_token(ctx.db, uid)
    await ctx.db.execute("update tokens set state = $2 where id = $1", token_id, state)
    ctx.announce(ACCESS_CHANGED, None)
    return await _show(ctx, token_id)


async def _show(ctx: Context, token_id: int) -> Token:
    return (await _tokens(ctx, token_id))[0]


async def _tokens(ctx: Context, only: int | None) -> list[Token]:
    rows = await ctx.db.fetch(
        f"""select t.uid as id, d.name as driver, t.state, g.level as priority
            from tokens t left join drivers d on d.id = {holder_sql("t.id", "$2")}
            left join grants g on {grant_in_force_sql("$2")}
            where $1::bigint is null or t.id = $1 order by lower(t.uid)""",
        only,
        ctx.now,
    )
    return [Token(**row) for row in rows]
