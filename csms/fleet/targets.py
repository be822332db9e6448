"""Operations that send one command to a charger, or to every charger of some sites."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from csms.common.errors import Conflict, Invalid
from csms.fleet.commands import Command, CommandOutcome, CommandResult
from csms.fleet.dispatch import require_accepted, send
from csms.fleet.lookup import Charger, chargers_at, find_charger, find_place
from csms.operations.declare import Context, Function, Input, Operation, Output, Role, operation
from csms.operations.fields import Name, Worded
from csms.operations.scope import CHARGER, SITE, SiteScoped

_BATCH_SIZE = 200
_Names = Annotated[list[Name], Field(max_length=1000)]
_Sites = Annotated[
    _Names,
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given, json_schema_input_type=_Names | Name),
]


class ChargerSelection(Input):
    """The charger, or the sites, that a command goes to."""

    id: Name | None = Field(None, description="The charger's id.")
    site: _Sites | None = Field(None, description="Send it to all chargers of these sites.")


class ChargerReply(Output):
    """What one charger answered to a command."""

    charger: str
    reply: dict[str, Any] | None
    error: Worded | None = Field(description="Why it failed. Only for a site: with one charger, the request fails.")


async def for_each(
    ctx: Context, target: ChargerSelection, work: Callable[[Charger], Awaitable[CommandResult]]
) -> list[ChargerReply]:
    """Run `work` for each charger of the target.

    A single charger's failure is raised, and those of a site are listed.
    """
    if target.id and not target.site:
        charger = await find_charger(ctx.db, target.id)
        require_accepted(result := await work(charger), charger.ocpp_id)
        return [ChargerReply(charger=charger.ocpp_id, reply=result.payload, error=None)]
    if target.id or not target.site:
        raise Invalid("charger-or-site")
    chargers: list[Charger] = []
    for site_id, site in {(await find_place(ctx.db, site)).site_id: site for site in target.site}.items():
        if not (found := await chargers_at(ctx.db, site_id)):
            raise Conflict("site-has-no-chargers", site=site)
        chargers += found
    semaphore = asyncio.Semaphore(_BATCH_SIZE)

    async def reply_of(charger: Charger) -> ChargerReply:
        async with semaphore:
            result = await work(charger)
        reply = result.payload if result.outcome is CommandOutcome.ACCEPTED else None
        return ChargerReply(charger=charger.ocpp_id, reply=reply, error=result.reason)

    return await asyncio.gather(*map(reply_of, chargers))


async def command_each(ctx: Context, target: ChargerSelection, command: Command) -> list[ChargerReply]:
    """Send the same command to each charger of the target."""
    return await for_each(ctx, target, lambda charger: send(ctx.services, charger.id, command))


def charger_command(verb: str, example: str) -> Callable[[Function], Operation]:
    """Declare `csms charger VERB`, whose input is a `ChargerSelection` and whose output is a list of `ChargerReply`."""
    command, route, scope = f"charger {verb}", f"POST /charger-commands/{verb}", SiteScoped(id=CHARGER, site=SITE)
    return operation(command, route, Role.OPERATOR, arguments=["id"], example=example, calls_external=True, scope=scope)
