"""`csms roam`: starting and stopping for our own drivers. An app calls these with the code that its driver scanned."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, StringConstraints

from csms.accounts.peers import peers_named
from csms.authorization.authorizer import Authorizer
from csms.authorization.tokens.local import find_token
from csms.authorization.tokens.spelling import split_short_form
from csms.billing.peer_bills.shown_prices import prices_in
from csms.billing.roaming_sessions import RoamingAuthorization, open_authorizations
from csms.common.errors import Invalid, NotFound
from csms.fleet.public.plugs import own_evse
from csms.operations.declare import Context, Input, NoInput, Output, Role, operation
from csms.operations.fields import Name, Printable, Worded
from csms.roaming.driver_commands import CommandDone, DriverCommands
from csms.roaming.protocol import DriverAction, ScannedCharger
from csms.roaming.registry import Protocols


class ChargerScan(Input):
    """A charger, and the token of the driver who wants to use it."""

    code: Annotated[str, StringConstraints(max_length=2000), Printable] = Field(
        description="The content of the charger's QR code, or its id, such as BETA*CP1 or NL*BET*E1234."
    )
    token: Name = Field(description="Our driver's token.")
    connector: int | None = Field(
        None,
        ge=1,
        le=1000,
        description="The connector. A start needs it, unless the code names it or the charger has only one.",
    )


class RoamingResult(Output):
    """The charger that accepted, and its prices for that driver."""

    provider: str
    charger: str
    connector: int
    status: Literal["accepted"] = "accepted"
    pending: bool = Field(False, description="The peer has accepted, and its charger has not answered yet.")
    prices: Worded | None = Field(description="The prices in words, with the VAT of the charger's provider.")
    tariff: dict[str, Any] | None


_EXAMPLE = "'BETA*CP1' --token 04A1B2C3"


@operation("roam quote", "POST /roam/quote", Role.OPERATOR, arguments=["code"], example=_EXAMPLE, calls_external=True)
async def quote(ctx: Context, scan: ChargerScan) -> RoamingResult:
    """Show what a charger would cost one of our drivers. It may be a peer's charger or ours."""
    return await _act(ctx, scan, "quote")


@operation("roam start", "POST /roam/start", Role.OPERATOR, arguments=["code"], example=_EXAMPLE, calls_external=True)
async def start(ctx: Context, scan: ChargerScan) -> RoamingResult:
    """Start a charger for one of our drivers. The car must be plugged in within a few minutes."""
    return await _act(ctx, scan, "start")


@operation("roam stop", "POST /roam/stop", Role.OPERATOR, arguments=["code"], example=_EXAMPLE, calls_external=True)
async def stop(ctx: Context, scan: ChargerScan) -> RoamingResult:
    """Stop a charger, if this driver's car is charging on it, or cancel their reservation there."""
    return await _act(ctx, scan, "stop")


@operation(
    "roam reserve", "POST /roam/reserve", Role.OPERATOR, arguments=["code"], example=_EXAMPLE, calls_external=True
)
async def reserve(ctx: Context, scan: ChargerScan) -> RoamingResult:
    """Reserve a peer's charger for one of our drivers, for 15 minutes. The peer may bill for that."""
    return await _act(ctx, scan, "reserve")


# OCPI forbids offering this to drivers themselves.
@operation("roam unlock", "POST /roam/unlock", Role.OPERATOR, arguments=["code"], example=_EXAMPLE, calls_external=True)
async def unlock(ctx: Context, scan: ChargerScan) -> RoamingResult:
    """Release a cable that is stuck in a peer's charger, where this driver has just charged."""
    return await _act(ctx, scan, "unlock")


async def _act(ctx: Context, scan: ChargerScan, action: DriverAction) -> RoamingResult:
    await find_token(ctx.db, scan.token)
    place = await read_code(ctx, scan.code, scan.connector, [scan.token])
    return result_of(ctx, place, await commands_for(ctx, scan.token).act(action, place))


def commands_for(ctx: Context, uid: str) -> DriverCommands:
    """Return the commands that act for one of our tokens."""
    return DriverCommands(ctx.services, ctx.part(Authorizer), ctx.part(Protocols), uid)


def result_of(ctx: Context, place: ScannedCharger, done: CommandDone) -> RoamingResult:
    """Return the answer to a command that was accepted."""
    return RoamingResult(
        provider=place.host.provider_id if place.host else ctx.services.provider_id,
        charger=place.charger,
        connector=done.connector,
        pending=done.is_pending,
        prices=prices_in(done.tariff),
        tariff=done.tariff,
    )


async def read_code(ctx: Context, text: str, connector: int | None, userids: Sequence[str]) -> ScannedCharger:
    """Read a charger's code for a driver's tokens. A connector that is given outranks the one in the code."""
    place = await _recognize(ctx, text, userids)
    return place._replace(connector=connector or place.connector)


async def _recognize(ctx: Context, text: str, userids: Sequence[str]) -> ScannedCharger:
    """Read one of our EVSE ids, a code in some protocol's form, or the short form `BETA*CP1`."""
    if ours := await own_evse(ctx.db, text):
        return ScannedCharger(None, *ours)
    for protocol in ctx.part(Protocols):
        if scanned := await protocol.recognize_charger(text, userids):
            return scanned
    provider_id, cpid = split_short_form(text) or ("", "")
    if not (0 < len(cpid) <= 255 and cpid.isprintable()):
        raise Invalid("not-a-charger-code", field="code")
    if provider_id.lower() == ctx.services.provider_id.lower():
        return ScannedCharger(None, cpid)
    for host in await peers_named(ctx.db, provider_id):
        return ScannedCharger(host, cpid)
    raise NotFound("not-our-peer", provider=provider_id)


@operation("roam list", "GET /roam/authorizations", Role.VIEWER)
async def list_authorizations(ctx: Context, _: NoInput) -> list[RoamingAuthorization]:
    """List our drivers who may be charging at peers: those accepted in the last 3 days, with no bill yet."""
    return await open_authorizations(ctx.db, ctx.now)
