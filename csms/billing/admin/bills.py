"""`csms bill`: listing and showing bills."""

from pydantic import Field

from csms.accounts.list_filters import driver_named, peer_named
from csms.auth.site_limits import wanted_sites
from csms.billing.list_filters import BillFilter
from csms.billing.peer_bills.originals import cdr_of_bill
from csms.billing.views import BillView, bill_rows
from csms.common.errors import NotFound
from csms.operations.declare import Context, Input, Role, operation
from csms.operations.fields import Name, RowId
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.operations.scope import BILL, SESSION, SITE, SiteFiltered, SiteScoped
from csms.tariffs.date_fields import DayRange, Month, first_day
from csms.tariffs.pricing.rounding import BillLine


class BillQuery(ListQuery, DayRange):
    """Which bills to list."""

    site: Name | None = Field(None, description="List only the bills for charging at this site.")
    month: Month | None = Field(None, description="List only the bills of this month, such as 2026-11.")
    driver: Name | None = Field(None, description="List only this driver's bills.")
    peer: Name | None = Field(None, description="List only the bills to and from this peer.")
    session: RowId | None = Field(None, description="List only the bills of this charging session.")


class OneBill(Input):
    """A bill, by its id."""

    id: RowId = Field(description="The bill's id, as `csms bill list` shows it.")


class BillDetail(BillView):
    """A bill with its lines."""

    lines: list[BillLine]
    peer_name: str | None = Field(description="The peer's legal name, or else its id.")
    invoice: str | None = Field(None, description="The number of the invoice or the credit note that it is on.")
    invoice_id: int | None = None
    has_cdr: bool


@operation(
    "bill list",
    "GET /bills",
    Role.VIEWER,
    example='--month 2026-11 --driver "Flat 12"',
    columns=["id", "month", "ended_at", "driver", "peer", "charger", "energy_wh", "gross", "currency", "credits"],
    scope=SiteFiltered(site=SITE, session=SESSION),
)
async def list_bills(ctx: Context, query: BillQuery) -> list[BillView]:
    """List bills and credits, newest first. You can search for a driver, a peer, or the beginning of a billid."""
    keyset = KeysetQuery.newest_first(query, "b.id").where("b.session_id = {}", query.session)
    keyset.where("b.month = {}", first_day(query.month) if query.month else None)
    keyset.where("b.driver_id = {} or b.charged_by_id = {}", await driver_named(ctx, query.driver))
    keyset.where("b.peer_id = {}", await peer_named(ctx, query.peer))
    BillFilter(await wanted_sites(ctx, query.site), query.first, query.last).narrow_bills(keyset)
    await keyset.search_names(
        ctx.db, {"b.driver_id": "drivers.name", "b.peer_id": "peers.provider_id"}, beginning_of="b.billid"
    )
    rows = await bill_rows(ctx.db, keyset.sql, *keyset.values)
    return keyset.page([BillView(**row) for row in rows], lambda bill: bill.id)


@operation("bill show", "GET /bills/{id}", Role.VIEWER, example="17", scope=SiteScoped(id=BILL))
async def show_bill(ctx: Context, one: OneBill) -> BillDetail:
    """Show a bill with its lines."""
    for row in await bill_rows(ctx.db, "b.id = $1", one.id, lines=True):
        query = """select i.invoiceid as invoice, invoice_id from invoice_bills join invoices i on i.id = invoice_id
                   where bill_id = $1"""
        has_cdr = await cdr_of_bill(ctx.db, one.id) is not None
        return BillDetail(**row, has_cdr=has_cdr, **dict(await ctx.db.fetchrow(query, one.id) or {}))
    raise NotFound("no-such-bill", id=one.id)
