"""`csms token`: adding, showing, changing, blocking and removing tokens."""

from typing import Annotated, ClassVar

from pydantic import Field

from csms.accounts.drivers import ensure_drivers
from csms.authorization.decision import ACCESS_CHANGED
from csms.authorization.tokens.fields import NewToken, Pin, Token, TokenSettings
from csms.authorization.tokens.holders import record_removal
from csms.authorization.tokens.local import find_token, use_stored_spelling
from csms.authorization.tokens.pins import change_pin, make_pins
from csms.authorization.tokens.repository import create_token, site_ids, token_view, token_views
from csms.common.messages import Message
from csms.db.installation import provider_zone
from csms.db.pool import unless_in_use
from csms.operations.changes import Changes
from csms.operations.declare import Context, Input, Output, Removed, Role, operation
from csms.operations.fields import Name, Text, Unaudited
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery

_LISTED = ["id", "kind", "driver", "state", "priority", "valid_until", "sites"]


class OneToken(Input):
    """A token, by its id or its PIN."""

    id: Name = Field(description="The token's id or PIN. Letter case and the colons in a card's number do not matter.")


class TokenChanges(Changes, OneToken, TokenSettings):
    """What to change about a token."""

    when_empty: ClassVar = {"max_concurrent": 0}

    driver: Annotated[Text | None, Unaudited] = Field(
        None, description="Who pays from now on. A new name adds a driver."
    )
    pin: Annotated[Pin | None, Unaudited] = Field(None, description="Give it a new PIN. The old one stops working.")
    is_pin: bool = Field(False, description="Treat the id as a PIN, and hide it. The token gets a generated id.")


class Card(Output):
    """An ISPCP Service token: it names a token, and the provider that bills it."""

    svr: str
    id: str
    sp: str
    inf: str


@operation("token add", "POST /tokens", Role.OPERATOR, arguments=["id"], example='04A1B2C3 --driver "Flat 12"')
async def add_token(ctx: Context, new: NewToken) -> Token:
    """Add a card, a PIN, or another token that starts charging."""
    return await create_token(ctx, new)


@operation("token list", "GET /tokens", Role.OPERATOR, columns=_LISTED)
async def list_tokens(ctx: Context, query: ListQuery) -> list[Token]:
    """List the cards, PINs and other tokens."""
    chosen = await searched_tokens(ctx, query)
    return chosen.page(await token_views(ctx, chosen.sql, *chosen.values), lambda token: token.id)


async def searched_tokens(ctx: Context, query: ListQuery) -> KeysetQuery:
    """Begin the query for the tokens `t`, with their drivers `d`, that a search finds."""
    texts = "t.uid", "token_key(t.uid)", "d.name", "t.note", "t.state", "t.kind"
    return KeysetQuery.by_name(await use_stored_spelling(ctx.db, query), "t.uid").search(*texts)


@operation("token show", "GET /tokens/{id}", Role.OPERATOR, example="04A1B2C3")
async def show_token(ctx: Context, one: OneToken) -> Token:
    """Show a token, with its driver and its priority level."""
    return await token_view(ctx, await find_token(ctx.db, one.id))


@operation("token set", "PATCH /tokens/{id}", Role.OPERATOR, example='04A1B2C3 --driver "Flat 14"')
async def set_token(ctx: Context, changes: TokenChanges) -> Token:
    """Change a token. An empty value removes a setting.

    If the token gets another driver, its earlier charging sessions stay with the driver who had it then.
    """
    token_id = await find_token(ctx.db, changes.id)
    settings = changes.model_dump(include=set(TokenSettings.model_fields), exclude_none=True)
    settings |= changes.validity(await provider_zone(ctx.db))
    if "site" in settings:
        settings["site_ids"] = await site_ids(ctx, settings.pop("site"))
    for column, value in settings.items():
        await ctx.db.execute(f"update tokens set {column} = $2 where id = $1", token_id, value or None)
    if changes.is_pin:
        await make_pins(ctx.db, [token_id], ctx.now)
    if changes.pin:
        await change_pin(ctx.db, token_id, changes.pin, ctx.now)
    if changes.driver is not None:
        driver_id = (await ensure_drivers(ctx.db, [changes.driver]))[changes.driver] if changes.driver else None
        query = """insert into token_holders (token_id, held_from, driver_id)
                   select $1, case when count(*) = 0 then '-infinity' else $2::timestamptz end, $3
                   from token_holders where token_id = $1"""
        await ctx.db.execute(query, token_id, ctx.now, driver_id)
        ctx.audit_details["driver_id"] = driver_id
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    return await token_view(ctx, token_id)


@operation("token block", "POST /tokens/{id}/block", Role.OPERATOR, example="04A1B2C3")
async def block_token(ctx: Context, one: OneToken) -> Token:
    """Refuse a token from now on, and stop any charging that it has started at your chargers."""
    return await _set_state(ctx, one.id, "blocked")


@operation("token unblock", "POST /tokens/{id}/unblock", Role.OPERATOR, example="04A1B2C3")
async def unblock_token(ctx: Context, one: OneToken) -> Token:
    """Accept a blocked token again."""
    return await _set_state(ctx, one.id, "active")


@operation("token card", "GET /tokens/{id}/card", Role.OPERATOR, example="04A1B2C3 --qr card.png")
async def show_card(ctx: Context, one: OneToken) -> Card:
    """Show a token's Service token: the code with which its driver charges at other providers."""
    token = await token_view(ctx, await find_token(ctx.db, one.id))
    return Card(svr=ctx.services.addresses.ispcp_url, id=token.id, sp=ctx.services.provider_id, inf="")


@operation("token remove", "DELETE /tokens/{id}", Role.OPERATOR, example="04A1B2C3")
async def remove_token(ctx: Context, one: OneToken) -> Removed:
    """Remove a token that has never been used."""
    token_id = await find_token(ctx.db, one.id)
    await record_removal(ctx.db, token_id)
    with unless_in_use(Message("token-has-history", id=one.id)):
        await ctx.db.execute("delete from tokens where id = $1", token_id)
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    return Removed(removed=one.id)


async def _set_state(ctx: Context, uid: str, state: str) -> Token:
    token_id = await find_token(ctx.db, uid)
    # A lost card is lost in every spelling. But another spelling may have been blocked for a reason of its own.
    query = """update tokens t set state = $2 from tokens named where named.id = $1 and (t.id = $1 or $2 = 'blocked'
               and (token_key(t.uid) = token_key(named.uid) or token_key(t.pin) = token_key(named.pin)))"""
    await ctx.db.execute(query, token_id, state)
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    return await token_view(ctx, token_id)
