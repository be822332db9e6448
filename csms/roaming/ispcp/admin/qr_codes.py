"""`csms charger code`, `charger print` and `token print`: ISPCP's QR codes for chargers and cards."""

from collections.abc import Iterable, Iterator
from typing import Annotated, NamedTuple

import segno
from pydantic import Field

from csms.accounts.drivers import find_driver
from csms.authorization.admin.bays import ConnectorSelection, OptionalConnector, evses_at
from csms.authorization.admin.tokens import searched_tokens
from csms.authorization.tokens.local import find_token, holder_sql
from csms.billing.documents.language import InLanguage, document_language
from csms.billing.documents.rendering import printable_page
from csms.common.errors import Conflict, NotFound
from csms.fleet.admin.chargers import ChargerQuery, searched_chargers
from csms.fleet.lookup import find_charger
from csms.fleet.public.plugs import PUBLISHED_ID_SQL
from csms.languages.choice import language_for, language_sql
from csms.languages.language import Language
from csms.operations.declare import Context, Download, Input, Output, Role, operation
from csms.operations.fields import Name, Unaudited
from csms.operations.pagination import ListQuery, Searched
from csms.operations.scope import CHARGER, SITE, SiteFiltered, SiteScoped
from csms.roaming.ispcp.public_charger_info import charger_code
from ispcp import ServiceToken

_MAX_CODES = 2000


class TokensToPrint(InLanguage, Searched):
    """Which tokens to print as cards."""

    id: Name | None = Field(None, description="Print only this token. By default, all that are not blocked.")
    driver: Annotated[Name | None, Unaudited] = Field(None, description="Print only this driver's tokens.")


class ChargersToPrint(InLanguage, Searched):
    """Which chargers to print labels for."""

    id: Name | None = Field(None, description="Print only this charger. By default, all of them.")
    site: Name | None = Field(None, description="Print only this site's chargers.")


class ChargerConnectors(Input):
    """A charger, or one of its connectors."""

    id: Name = Field(description="The charger's id.")
    connector: OptionalConnector = None


class ChargerQrCode(Output):
    """The address in a connector's QR code."""

    connector: int
    url: str


class _Label(NamedTuple):
    """One label or card, in the language of those who read it."""

    content: str  # of its QR code
    heading: str
    language: Language
    connector: int | None = None  # on a charger's label
    short_form: str | None = None  # to type in: of the token on a card, or a published EVSE id


@operation("charger code", "GET /chargers/{id}/codes", Role.VIEWER, example="CP1", scope=SiteScoped(id=CHARGER))
async def show_codes(ctx: Context, which: ChargerConnectors) -> list[ChargerQrCode]:
    """Show the address that the QR code of each connector of a charger holds."""
    charger = await find_charger(ctx.db, which.id)
    evse_ids = await evses_at(ctx, ConnectorSelection(charger=which.id, connector=which.connector))
    rows = await ctx.db.fetch("select number from evses where id = any($1) order by 1", evse_ids)
    return [ChargerQrCode(connector=n, url=charger_code(ctx.services, charger.ocpp_id, n).url()) for (n,) in rows]


@operation(
    "charger print",
    "GET /charger-labels",
    Role.VIEWER,
    example="--site yard --out labels.html",
    scope=SiteFiltered(id=CHARGER, site=SITE),
)
async def print_chargers(ctx: Context, which: ChargersToPrint) -> Download:
    """Save a page of labels with a QR code for each connector. A driver scans it to see the price and to start."""
    chosen = await searched_chargers(ctx, ChargerQuery(search=which.search, site=which.site))
    chosen.where("c.id = {}", (await find_charger(ctx.db, which.id)).id if which.id else None)
    query = f"""select c.ocpp_id, e.number, {PUBLISHED_ID_SQL} from chargers c join evses e on e.charger_id = c.id
                left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id
                where c.state <> 'retired' and {chosen.condition} order by lower(c.ocpp_id), e.number"""
    language = await document_language(ctx, which, public=True)
    rows = await ctx.db.fetch(query, *chosen.values)
    labels = [_Label(charger_code(ctx.services, name, n).url(), name, language, n, code) for name, n, code in rows]
    return await _page(ctx, language, language.gettext("Chargers"), labels, "--site")


@operation("token print", "GET /token-cards", Role.OPERATOR, example='--driver "Flat 12" --out cards.html')
async def print_tokens(ctx: Context, which: TokensToPrint) -> Download:
    """Save a page of cards, each with its token as a QR code. Anybody who has such a card can charge with it."""
    chosen = await searched_tokens(ctx, ListQuery(search=which.search))
    chosen.where("t.id = {}", await find_token(ctx.db, which.id) if which.id else None)
    chosen.where("d.id = {}", (await find_driver(ctx, which.driver)).id if which.driver else None)
    query = f"""select t.uid, d.name, {language_sql("d")}
                from tokens t left join drivers d on d.id = {holder_sql("t.id", f"${len(chosen.values) + 1}")}
                where t.state = 'active' and t.kind <> 'vehicle' and {chosen.condition}
                order by lower(d.name), lower(t.uid)"""
    rows = await ctx.db.fetch(query, *chosen.values, ctx.now)
    us = {"svr": ctx.services.addresses.ispcp_url, "sp": ctx.services.provider_id}
    cards = []
    for uid, name, code in rows:
        content, readers = ServiceToken(id=uid, **us).model_dump_json(), await language_for(which.language or code)
        cards.append(_Label(content, name or "", readers, short_form=f"{us['sp']}*{uid}"))
    language = await document_language(ctx, which, public=True)
    return await _page(ctx, language, language.gettext("Cards"), cards, "--driver")


async def _page(ctx: Context, language: Language, title: str, labels: list[_Label], flag: str) -> Download:
    if not labels:
        raise NotFound("no-codes-to-print")
    if len(labels) > _MAX_CODES:
        raise Conflict("too-many-codes", codes=len(labels), limit=_MAX_CODES, flag=flag)
    provider = await ctx.db.fetchval("select provider_name()")
    return await printable_page(__package__, "codes", language, title=title, provider=provider, labels=_draw(labels))


def _draw(labels: Iterable[_Label]) -> Iterator[tuple[_Label, str]]:
    """Yield each label with its image. That is lazy, so the work is done in the thread that renders the page."""
    for label in labels:
        yield label, segno.make(label.content, error="m", micro=False).svg_data_uri(light="white", omitsize=True)
