"""`csms roam`: the home's side of the mobile flow. An app calls these with the code that its driver has scanned."""

import contextlib
from typing import Annotated, Any, Literal

from pydantic import Field, StringConstraints, ValidationError

from csms.accounts.peers import Peer, peers_at, peers_named
from csms.authorization.authorizer import Authorizer
from csms.authorization.tokens.local import find_token
from csms.billing.roaming_sessions import RoamingAuthorization, open_authorizations
from csms.common.errors import Invalid, NotFound
from csms.db.installation import was_our_url
from csms.fleet.lookup import find_charger
from csms.operations.context import Context
from csms.operations.declare import Input, Nothing, Output, operation
from csms.operations.fields import Name, Printable
from csms.operations.principal import Role
from csms.roaming.driver_commands import Action, act_at_peer, act_for_own
from csms.roaming.ispcp.client import IspcpClient
from csms.tariffs.ocpi import Tariff
from csms.tariffs.wording import describe
from ispcp import ChargerCode, split_short_form


class Scan(Input):
    code: Annotated[str, StringConstraints(max_length=2000), Printable] = Field(
        description="What the charger's QR code holds; or its provider and its id, as BETA*CP1."
    )
    token: Name = Field(description="Our driver's token.")
    connector: int | None = Field(None, ge=1, le=1000, description="By default the one in the code, or 1.")


class Roamed(Output):
    provider: str
    charger: str
    connector: int
    status: Literal["accepted"] = "accepted"
    prices: str | None = Field(description="In words, with the host's VAT.")
    tariff: dict[str, Any] | None


_EXAMPLE = "'BETA*CP1' --token 04A1B2C3"


@operation("roam quote", "POST /roam/quote", Role.OPERATOR, arguments=["code"], example=_EXAMPLE, calls_external=True)
async def quote(ctx: Context, scan: Scan) -> Roamed:
    """Ask what a charger would cost one of our drivers, whether it is a peer's or ours."""
    return await act(ctx, scan, "quote")


@operation("roam start", "POST /roam/start", Role.OPERATOR, arguments=["code"], example=_EXAMPLE, calls_external=True)
async def start(ctx: Context, scan: Scan) -> Roamed:
    """Have a charger started for one of our drivers. The car must be plugged in within a few minutes."""
    return await act(ctx, scan, "start")


@operation("roam stop", "POST /roam/stop", Role.OPERATOR, arguments=["code"], example=_EXAMPLE, calls_external=True)
async def stop(ctx: Context, scan: Scan) -> Roamed:
    """Have a charger stopped, if that driver's car is on it."""
    return await act(ctx, scan, "stop")


async def act(ctx: Context, scan: Scan, action: Action) -> Roamed:
    await find_token(ctx.db, scan.token)
    host, cpid, connector = await _read(ctx, scan.code)
    connector = scan.connector or connector
    if host:
        tariff = await act_at_peer(ctx.services, ctx.part(IspcpClient), host, cpid, connector, scan.token, action)
    else:
        charger = await find_charger(ctx.db, cpid)
        own = await act_for_own(ctx.services, ctx.part(Authorizer), charger, connector, scan.token, action)
        tariff = own.as_json() if own else None
    prices = None
    with contextlib.suppress(ValidationError):  # a peer's may have terms that we do not know
        prices = describe(Tariff.model_validate(tariff))
    provider = host.provider_id if host else ctx.services.provider_id
    return Roamed(provider=provider, charger=cpid, connector=connector, prices=prices, tariff=tariff)


async def _read(ctx: Context, text: str) -> tuple[Peer | None, str, int]:
    """The host, unless we are it; the charger; and the connector. The code only selects a peer that we know."""
    if code := ChargerCode.parse(text):
        name, cpid, connector = code.token.svr, code.token.id, code.connector
        hosts = await peers_at(ctx.db, name)
        ours = not hosts and await was_our_url(ctx.db, name)
    elif (short := split_short_form(text)) and len(short[1]) <= 255 and short[1].isprintable():
        (name, cpid), connector = short, 1
        hosts, ours = await peers_named(ctx.db, name), name.lower() == ctx.services.provider_id.lower()
    else:
        raise Invalid("is not a charger's code", field="code")
    if not (hosts or ours):
        raise NotFound(f"we do not roam with {name}; see csms peer list")
    return None if ours else hosts[0], cpid, connector


@operation("roam list", "GET /roam/authorizations", Role.VIEWER)
async def list_away(ctx: Context, _: Nothing) -> list[RoamingAuthorization]:
    """List our drivers who may be charging at peers: those accepted in the last 3 days, with no bill yet."""
    return await open_authorizations(ctx.db, ctx.now)
