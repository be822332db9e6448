"""Finding peers' chargers near a driver. Their position is used for the search, and is neither stored nor logged."""

from typing import Annotated

from pydantic import Field, StringConstraints

from csms.authorization.decision import TokenStatus
from csms.authorization.tokens.local import decide_own
from csms.billing.peer_bills.shown_prices import terms_for_driver
from csms.driver_portal.qr_start import ChargerOnSite, MyConnector, listed_connector, own_cards
from csms.operations.declare import Context, Input, NoInput, Output, Role, operation
from csms.operations.fields import Printable
from csms.roaming.protocol import ChargerDirectory, Position
from csms.roaming.registry import Protocols

_MAX_SITES = 20
_MAY_ROAM = TokenStatus.ACCEPTED, TokenStatus.NO_CREDIT, TokenStatus.OVERDUE  # a debtor can pay, and go on


class MySearch(Input):
    """Where a driver is, or wants to charge."""

    latitude: float | None = Field(None, ge=-90, le=90, description="In degrees north.")
    longitude: float | None = Field(None, ge=-180, le=180, description="In degrees east.")
    town: Annotated[str, StringConstraints(strip_whitespace=True, max_length=100), Printable] = Field(
        "", description="A town or a postal code, if there is no position."
    )


class NearbyCharger(Output):
    """A peer's charger."""

    charger: str
    short_code: str
    on_site: ChargerOnSite
    connectors: list[MyConnector]


class NearbySite(Output):
    """A place with a peer's chargers. Those that are free come first."""

    name: str | None
    address: str
    distance_km: float | None
    chargers: list[NearbyCharger]


class MySearchOffer(Output):
    """Says whether a driver has anything to search."""

    offered: bool


@operation("my search-offer", "GET /me/search-offer", Role.DRIVER)
async def search_offer(ctx: Context, _: NoInput) -> MySearchOffer:
    """Say whether a peer lists its chargers, and I may charge there."""
    return MySearchOffer(offered=bool(await _directories(ctx) and await _roaming_cards(ctx)))


@operation("my nearby", "GET /me/nearby", Role.DRIVER)
async def list_nearby(ctx: Context, search: MySearch) -> list[NearbySite]:
    """List peers' chargers near a position, nearest first, or in a town."""
    has_position = search.latitude is not None and search.longitude is not None
    where = Position(search.latitude or 0, search.longitude or 0) if has_position else search.town
    cards = await _roaming_cards(ctx)
    directories = await _directories(ctx) if where and cards else []
    sites = [site for each in directories for site in await each.sites_near(where, cards, _MAX_SITES)]
    resale = {each: await terms_for_driver(ctx.db, each, ctx.principal.id) for each in {site.host.id for site in sites}}
    return [
        NearbySite(
            name=site.name,
            address=site.address,
            distance_km=site.distance_km,
            chargers=[
                NearbyCharger(
                    charger=each.code,
                    short_code=f"{site.host.provider_id}*{each.code}",
                    on_site=ChargerOnSite(**each._asdict()),
                    connectors=[listed_connector(each, number, resale[site.host.id]) for number in each.connectors],
                )
                for each in site.chargers
            ],
        )
        for site in sorted(sites, key=lambda site: site.distance_km or 0)[:_MAX_SITES]
    ]


async def _directories(ctx: Context) -> list[ChargerDirectory]:
    return [each for each in ctx.part(Protocols) if isinstance(each, ChargerDirectory) and await each.lists_chargers()]


async def _roaming_cards(ctx: Context) -> list[str]:
    decisions = await decide_own(ctx.db, [(uid, None) for uid in await own_cards(ctx)], ctx.now)
    return [each.userid for each in decisions if each.status in _MAY_ROAM]
