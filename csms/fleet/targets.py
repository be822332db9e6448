"""Giving one command to a charger, or to each of some sites'."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from csms.common.errors import Conflict, Invalid
from csms.fleet.commands import Command, CommandOutcome, CommandResult
from csms.fleet.dispatch import require_accepted, send
from csms.fleet.lookup import Charger, chargers_at, find_charger, find_place
from csms.operations.context import Context
from csms.operations.declare import Function, Input, Operation, Output, operation
from csms.operations.fields import Name
from csms.operations.principal import Role
from csms.operations.scope import CHARGER, SITE, SiteScoped

_BATCH_SIZE = 200
_Names = Annotated[list[Name], Field(max_length=1000)]
_Sites = Annotated[
    _Names,
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given, json_schema_input_type=_Names | Name),
]


class Target(Input):
    id: Name | None = Field(None, description="The charger's id.")
    site: _Sites | None = Field(None, description="Each of this site's chargers, instead of one. May be repeated.")


class ChargerReply(Output):
    charger: str
    reply: dict[str, Any] | None
    error: str | None = Field(description="Only for a site: a single charger's failure is the request's.")


async def for_each(
    ctx: Context, target: Target, work: Callable[[Charger], Awaitable[CommandResult]]
) -> list[ChargerReply]:
    if target.id and not target.site:
        charger = await find_charger(ctx.db, target.id)
        require_accepted(result := await work(charger), charger.ocpp_id)
        return [ChargerReply(charger=charger.ocpp_id, reply=result.payload, error=None)]
    if target.id or not target.site:
        raise Invalid("name either a charger or a site")
    chargers: list[Charger] = []
    for site_id, site in {(await find_place(ctx.db, site)).site_id: site for site in target.site}.items():
        if not (found := await chargers_at(ctx.db, site_id)):
            raise Conflict(f"the site {site} has no chargers")
        chargers += found
    semaphore = asyncio.Semaphore(_BATCH_SIZE)

    async def reply_of(charger: Charger) -> ChargerReply:
        async with semaphore:
            result = await work(charger)
        accepted = result.outcome is CommandOutcome.ACCEPTED
        return ChargerReply(
            charger=charger.ocpp_id, reply=result.payload if accepted else None, error=result.cause or None
        )

    return await asyncio.gather(*map(reply_of, chargers))


async def command_each(ctx: Context, target: Target, command: Command) -> list[ChargerReply]:
    return await for_each(ctx, target, lambda charger: send(ctx.services, charger.id, command))


def charger_command(verb: str, example: str) -> Callable[[Function], Operation]:
    """Declare `csms charger VERB`, whose input is a `Target` and whose output is a list of `ChargerReply`."""
    route = f"POST /charger-commands/{verb}"
    return operation(
        f"charger {verb}",
        route,
        Role.OPERATOR,
        arguments=["id"],
        example=example,
        calls_external=True,
        scope=SiteScoped(id=CHARGER, site=SITE),
    )
