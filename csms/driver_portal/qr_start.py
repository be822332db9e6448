"""The mobile flow (Salah and Kama 2017): a driver scans a charger, ours or a peer's, sees its price and starts it."""

from typing import Annotated, get_args

from pydantic import Field, StringConstraints

from csms.accounts.peers import peer_name_sql
from csms.authorization.authorizer import Authorizer
from csms.authorization.decision import Decision, TokenStatus
from csms.authorization.reservations import reserving_tokens
from csms.authorization.tokens.local import decide_own, tokens_held_by
from csms.authorization.tokens.spelling import token_key
from csms.billing.model import ResaleTerms
from csms.billing.peer_bills.shown_prices import prices_in, terms_for_driver
from csms.common.errors import Conflict, NotFound
from csms.db.pool import Row
from csms.driver_portal.away import record_away
from csms.fleet.lookup import Charger, find_charger, lookup_charger
from csms.operations.declare import Context, Input, Output, Role, operation
from csms.operations.fields import Name, Printable, Unaudited, Worded
from csms.roaming.admin.roam import RoamingResult, commands_for, read_code, result_of
from csms.roaming.protocol import ListedCharger, ScannedCharger
from csms.sessions.remote import ConnectorUse, Hindrance, RefusalCause

# To being accepted.
_NEAREST_FIRST = TokenStatus.OVERDUE, TokenStatus.NO_CREDIT, TokenStatus.NOT_HERE, TokenStatus.EXPIRED, *TokenStatus


class MyScan(Input):
    """A charger that a driver has scanned, and the card to start it with."""

    code: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=2000), Printable] = Field(
        description="What the QR code holds; or a charger's id, as CP1 for ours and BETA*CP1 for a peer's."
    )
    card: Annotated[Name | None, Unaudited] = Field(None, description="The card. By default, the first that is valid.")
    connector: int | None = Field(None, ge=1, le=1000, description="By default, the one in the code, or the only one.")


class MyConnector(Output):
    """A connector, as one driver finds it."""

    number: int
    state: ConnectorUse
    obstacle: RefusalCause | None = Field(description="Why they cannot start it now.")
    prices: Worded | None = None
    has_tariff: bool = Field(False, description="With no prices, its tariff has terms that we cannot put into words.")
    plug: str | None = None
    power_w: int | None = None


class ChargerOnSite(Output):
    """What helps a driver to find a peer's charger."""

    address: str
    label: str | None = Field(description="What is written on it.")
    operator: str | None
    directions: str | None
    is_closed: bool = Field(description="By its opening times.")


class MyQuote(Output):
    """A scanned charger, and what it would cost one driver."""

    provider: str | None = Field(description="The name of the peer whose charger it is.")
    charger: str
    short_code: str = Field(description="Its code without a connector, such as BETA*CP1.")
    chosen: MyConnector | None = Field(description="The connector that would start. Without it, one must be chosen.")
    connectors: list[MyConnector] = Field(description="It is empty if a peer does not list them.")
    cards: list[str] = Field(description="The cards that are valid there.")
    on_site: ChargerOnSite | None = None
    can_start: bool = Field(True, description="Whether a phone can start it.")
    can_reserve: bool = False


@operation("my quote", "GET /me/quote", Role.DRIVER)
async def quote(ctx: Context, scan: MyScan) -> MyQuote:
    """Ask what a charger would cost me, and which of its connectors I can start."""
    place, cards = await _read_scan(ctx, scan)
    commands, number = commands_for(ctx, cards[0].userid), place.connector
    quoted = await commands.act("quote", place) if number else None
    uses = quoted.connectors if quoted else await commands.connectors(place)
    number = number or (next(iter(uses)) if len(uses) == 1 else None)
    resale = await terms_for_driver(ctx.db, place.host.id, ctx.principal.id) if place.host else None

    async def connector(each: int) -> MyConnector:
        if place.listed and each in place.listed.connectors:
            return listed_connector(place.listed, each, resale)
        state = uses.get(each, "unknown")
        if cards[0].emergency and state in ("bay", "reserved"):  # a peer does not know the level before the start
            state = "unknown"
        obstacle = "no-connector" if uses and each not in uses else state if state in get_args(Hindrance) else None
        if each != number and (number or place.host):  # a peer gives one connector's price at a time
            return MyConnector(number=each, state=state, obstacle=obstacle)
        tariff = (quoted or await commands.act("quote", place._replace(connector=each))).tariff
        prices = prices_in(tariff, resale)
        return MyConnector(number=each, state=state, obstacle=obstacle, prices=prices, has_tariff=bool(tariff))

    found = {each: await connector(each) for each in {*uses, number} if each}
    name = f"select {peer_name_sql('p')} from peers p where id = $1"
    return MyQuote(
        provider=await ctx.db.fetchval(name, place.host.id) if place.host else None,
        charger=place.charger,
        short_code=f"{(place.host or ctx.services).provider_id}*{place.charger}",
        chosen=found[number] if number else None,
        connectors=[found[each] for each in sorted(uses)],
        cards=[card.userid for card in cards],
        on_site=ChargerOnSite(**place.listed._asdict()) if place.listed else None,
        can_start=not place.listed or "start" in place.listed.offers,
        can_reserve=bool(place.listed and "reserve" in place.listed.offers and place.listed.use in ("free", "unknown")),
    )


def listed_connector(charger: ListedCharger, number: int, resale: ResaleTerms | None) -> MyConnector:
    """Return a connector as its host has listed it. Its state is no obstacle, since only the host knows for sure."""
    plug, power_w, tariff = charger.connectors[number]
    terms = {"prices": prices_in(tariff, resale), "has_tariff": bool(tariff), "plug": plug, "power_w": power_w}
    return MyConnector(number=number, state=charger.use, obstacle=None, **terms)


@operation("my start", "POST /me/starts", Role.DRIVER, calls_external=True)
async def start(ctx: Context, scan: MyScan) -> RoamingResult:
    """Start a charger."""
    place, (card, *_) = await _read_scan(ctx, scan)
    started = await commands_for(ctx, card.userid).act("start", place)
    if place.host and not started.is_reported:
        await record_away(ctx, place.host, place.charger, card, started)
    return result_of(ctx, place, started)


@operation("my reserve", "POST /me/reservations", Role.DRIVER, calls_external=True)
async def reserve(ctx: Context, scan: MyScan) -> RoamingResult:
    """Reserve a peer's charger. I can hold one at a time."""
    place, (card, *_) = await _read_scan(ctx, scan)
    if await _reservations(ctx):
        raise Conflict("advice-one-reservation")
    return result_of(ctx, place, await commands_for(ctx, card.userid).act("reserve", place))


async def _reservations(ctx: Context) -> list[Row]:
    """Return the reservations that the caller has, or is getting, at peers."""
    query = """select peer_id, cpid, token_id from away_charges where driver_id = $1 and reserved_until > $2
               and (progress = 'reserved' or progress = 'waiting' and due_at > $2 and not hidden)"""
    return await ctx.db.fetch(query, ctx.principal.id, ctx.now)


async def _read_scan(ctx: Context, scan: MyScan) -> tuple[ScannedCharger, list[Decision]]:
    """Return the charger, which for ours may be a bare id, and the caller's cards that are accepted there.

    One that has reserved the connector comes first.
    """
    is_ours = await lookup_charger(ctx.db, scan.code)
    code, held = f"{ctx.services.provider_id}*{scan.code}" if is_ours else scan.code, await own_cards(ctx)
    place = await read_code(ctx, code, scan.connector, held)
    if place.host:
        cards = await _accepted_cards(ctx, held, scan.card, None)
        reserved = await _reservations(ctx) if place.listed else []
        here = [token_id for peer_id, cpid, token_id in reserved if (peer_id, cpid) == (place.host.id, place.charger)]
        return place, sorted(cards, key=lambda card: card.token_id not in here)
    charger = await find_charger(ctx.db, place.charger)
    if charger.state == "retired":
        raise NotFound("no-such-charger", id=charger.ocpp_id)
    cards = await _accepted_cards(ctx, held, scan.card, charger)
    reserving = await reserving_tokens(ctx.db, charger.id, place.connector, ctx.now)
    return place._replace(charger=charger.ocpp_id), sorted(cards, key=lambda card: card.token_id not in reserving)


async def own_cards(ctx: Context) -> list[str]:
    """Return the ids of the caller's tokens that a phone can use."""
    held = await tokens_held_by(ctx.db, ctx.principal.id, ctx.now)
    return [each["uid"] for each in held if each["kind"] != "vehicle"]


async def _accepted_cards(ctx: Context, held: list[str], chosen: str | None, charger: Charger | None) -> list[Decision]:
    """Return the caller's cards that are accepted at our charger, or at a peer's. If none is, say why not."""
    wanted = [(uid, charger.site_id if charger else None) for uid in held if token_key(chosen or uid) == token_key(uid)]
    decisions = await decide_own(ctx.db, wanted, ctx.now)
    if accepted := [decision for decision in decisions if decision.accepted]:
        return accepted
    best = min(decisions, key=lambda each: _NEAREST_FIRST.index(each.status), default=None)
    if best and charger:  # this asks the priority authorities, and records the refusal of an emergency vehicle
        best = await ctx.part(Authorizer).decide(best.userid, charger.id)
    elif best:
        best = await ctx.part(Authorizer).decide_for_host(best.userid)
    if best and best.accepted:
        return [best]
    raise Conflict("roaming-token-refused", status=best.status if best else TokenStatus.UNKNOWN)
