"""`csms bill`."""

from datetime import datetime

from pydantic import Field

from csms.accounts.list_filters import driver_named, peer_named
from csms.auth.site_limits import wanted_sites
from csms.billing.bills import Direction
from csms.billing.list_filters import Extent
from csms.common.errors import NotFound
from csms.db.pool import Db, Row
from csms.operations.context import Context
from csms.operations.declare import Input, Output, operation
from csms.operations.fields import Key, Money, Name, Number
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.operations.principal import Role
from csms.operations.scope import BILL, SESSION, SITE, SiteFiltered, SiteScoped
from csms.tariffs.days import Days
from csms.tariffs.moments import Month, first_day
from ispcp import BillLine


class BillQuery(ListQuery, Days):
    site: Name | None = Field(None, description="Only those for charging at this site.")
    month: Month | None = Field(None, description="Only this month's, such as 2026-11.")
    driver: Name | None = Field(None, description="Only this driver's.")
    peer: Name | None = Field(None, description="Only those to and from this peer.")
    session: Key | None = Field(None, description="Only this charging session's.")


class OneBill(Input):
    id: Key = Field(description="The bill's id, as `csms bill list` shows it.")


class BillView(Output):
    id: int
    billid: str = Field(description="What its sender calls it.")
    direction: Direction
    month: str
    driver: str | None
    peer: str | None = Field(description="On a driver's bill, the peer at whose charger they charged.")
    session: int | None
    token: str
    site: str | None
    charger: str
    started_at: datetime
    ended_at: datetime
    energy_wh: Number
    net: Money
    vat: Money
    gross: Money
    currency: str
    credits: int | None = Field(description="The bill that this one cancels.")
    credited_by: int | None


class BillDetail(BillView):
    lines: list[BillLine]


@operation(
    "bill list",
    "GET /bills",
    Role.VIEWER,
    example='--month 2026-11 --driver "Flat 12"',
    columns=["id", "month", "ended_at", "driver", "peer", "charger", "energy_wh", "gross", "currency", "credits"],
    scope=SiteFiltered(site=SITE, session=SESSION),
)
async def list_bills(ctx: Context, query: BillQuery) -> list[BillView]:
    """List bills and credits, newest first. A search is for a driver, a peer, or the beginning of a billid."""
    chosen = KeysetQuery.newest_first(query, "b.id").where("b.session_id = {}", query.session)
    chosen.where("b.month = {}", first_day(query.month) if query.month else None)
    chosen.where("b.driver_id = {}", await driver_named(ctx, query.driver))
    chosen.where("b.peer_id = {}", await peer_named(ctx, query.peer))
    Extent(await wanted_sites(ctx, query.site), query.first, query.last).narrow_bills(chosen)
    await chosen.searching_names(
        ctx.db, {"b.driver_id": "drivers.name", "b.peer_id": "peers.provider_id"}, beginning_of="b.billid"
    )
    rows = await bill_rows(ctx.db, chosen.sql, *chosen.values)
    return chosen.page([BillView(**row) for row in rows], lambda bill: bill.id)


@operation("bill show", "GET /bills/{id}", Role.VIEWER, example="17", scope=SiteScoped(id=BILL))
async def show_bill(ctx: Context, one: OneBill) -> BillDetail:
    """Show a bill with its lines."""
    for row in await bill_rows(ctx.db, "b.id = $1", one.id, lines=True):
        return BillDetail(**row)
    raise NotFound(f"there is no bill {one.id}; see csms bill list")


async def bill_rows(db: Db, condition: str, *values: object, lines: bool = False) -> list[Row]:
    """The fields of a view of the bills `b`, and the time zone of their site."""
    lines_sql = ", coalesce(nullif(b.document->'lines', 'null'), '[]') as lines" if lines else ""
    return await db.fetch(
        f"""select b.id, b.billid, b.direction, to_char(b.month, 'YYYY-MM') as month, d.name as driver, b.driver_id,
                   p.provider_id as peer, b.session_id as session, b.document->>'userid' as token,
                   b.document->>'cpid' as charger, (b.document->>'start')::timestamptz as started_at,
                   (b.document->>'end')::timestamptz as ended_at, b.energy_wh, b.net, b.vat, b.gross, b.currency,
                   b.credits_id as credits, credit.id as credited_by, site.timezone, site.name as site,
                   b.document->'reverse_charge' = 'true' as reverse_charge {lines_sql}
            from bills b left join drivers d on d.id = b.driver_id left join bills theirs on theirs.id = b.passes_on_id
            left join peers p on p.id = coalesce(b.peer_id, theirs.peer_id)
            left join bills credit on credit.credits_id = b.id
            left join sessions s on s.id = b.session_id left join sites site on site.id = s.site_id
            where {condition}""",
        *values,
    )
