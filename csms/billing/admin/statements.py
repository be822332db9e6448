"""`csms statement`: what each driver owes for a month."""

from datetime import date
from decimal import Decimal
from typing import Annotated, NamedTuple

from pydantic import Field

from csms.accounts.ledger import LedgerAccount, balance_sql
from csms.accounts.list_filters import driver_named
from csms.auth.site_limits import wanted_sites
from csms.billing.driver_invoices.beyond_bills import BEYOND_BILLS_SQL, ITEMS_GROSS_SQL, fees_and_rounding
from csms.billing.list_filters import BillFilter
from csms.common.money import as_price
from csms.db.installation import provider_zone
from csms.db.pool import Db, Row
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Money, Name, Unaudited
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.operations.scope import SITE, SiteFiltered
from csms.tariffs.date_fields import DayRange, Month, first_day

_ORDER = "lower(d.name), currency || d.id"  # two owners may each have a driver of one name
_BILLED, _BALANCES = ("net", "vat", "gross", "roaming"), ("brought_forward", "paid", "written_off", "owes")
_BILL_COLUMNS = "driver", "reference", "sessions", "kwh", "net", "vat", "gross", "currency"
_SUMS = """currency, sum(case when credits_id is null then 1 else -1 end) as sessions, sum(energy_wh) as energy_wh,
           sum(net) as net, sum(vat) as vat, sum(gross) as gross,
           sum(gross) filter (where passes_on_id is not null) as roaming"""


class StatementQuery(DayRange):
    """Which bills a statement covers."""

    month: Month | None = Field(
        None, description="The month, such as 2026-11. By default this month, unless you give days."
    )
    site: Name | None = Field(None, description="Count only the bills for charging at this site.")
    driver: Annotated[Name | None, Unaudited] = Field(None, description="Show only this driver.")


class StatementPage(ListQuery, StatementQuery):
    """One page of a statement."""


class BilledLine(Output):
    """What one driver is billed in one currency."""

    month: str = Field(description="The month, or the first and the last day, as 2026-11-01..2026-11-15.")
    driver: str
    reference: str | None
    sessions: int = Field(description="The number of bills, less the number of credits.")
    kwh: Money
    net: Money
    vat: Money
    gross: Money
    currency: str
    roaming: Money = Field(description="The part of the gross amount that was charged at peers.")


class StatementLine(BilledLine):
    """What one driver is billed for a whole month, with their payments and their balance."""

    brought_forward: Money
    paid: Money
    written_off: Money
    owes: Money = Field(description="What they owe at the end of the month. A negative amount is credit.")
    fees: Money = Field(description="The fees and one-off items on the month's invoice, with VAT.")
    rounding: Money = Field(description="What the invoice's VAT, worked out on its totals, adds to the bills'.")


class FilteredStatementLine(BilledLine):
    """One driver's line. For a site or some days it has only the bills: payments and balances are for whole months."""

    brought_forward: Money | None = None
    paid: Money | None = None
    written_off: Money | None = None
    owes: Money | None = Field(None, description="What they owe at the month's end. A negative amount is credit.")
    fees: Money | None = None
    rounding: Money | None = None


class StatementScope(NamedTuple):
    """The month, the driver, the sites and the days that a statement covers."""

    month: date | None
    driver_id: int | None
    bill_filter: BillFilter

    @property
    def whole_month(self) -> date | None:
        """The month, unless only some of its bills are chosen."""
        return self.month if self.bill_filter == BillFilter(None, None, None) else None

    @property
    def period(self) -> str:
        """The month or the days, as a line shows them."""
        _, first, last = self.bill_filter
        return f"{self.month:%Y-%m}" if self.month else f"{first or ''}..{last or ''}"

    def narrow_bills(self, bills: KeysetQuery) -> KeysetQuery:
        """Keep a query to the bills `b` that the statement covers."""
        bills.where("b.month = {}", self.month).where("b.driver_id = {}", self.driver_id)
        return self.bill_filter.narrow_bills(bills.only("b.driver_id is not null"))

    async def rows(self, db: Db, page: KeysetQuery | None = None, search: str | None = None) -> list[Row]:
        """Return the sums for each driver and currency: one page of them, or all that a search finds."""
        if self.whole_month:
            return await statement_rows(db, self.whole_month, self.driver_id, page, search)
        bills = self.narrow_bills(page or _searched(ListQuery(search=search)))
        return await db.fetch(
            f"""select d.name as driver, d.id as driver_id, d.reference, {_SUMS}
                from bills b join drivers d on d.id = b.driver_id where {bills.condition}
                group by d.id, d.name, d.reference, currency
                order by {_ORDER} limit {bills.limit if page else "all"}""",
            *bills.values,
        )

    def line(self, row: Row) -> FilteredStatementLine:
        """Turn one of `rows` into a line of the statement."""
        amounts = _with_balances(row) if self.whole_month else _amounts(row, _BILLED)
        return FilteredStatementLine(**{**row, **amounts, "month": self.period})


@operation(
    "statement",
    "GET /statement",
    Role.VIEWER,
    example="--month 2026-11 --csv",
    columns=[*_BILL_COLUMNS, "fees", "rounding", "paid", "owes"],
    scope=SiteFiltered(site=SITE),
)
async def statement(ctx: Context, query: StatementPage) -> list[FilteredStatementLine]:
    """Show what each driver is billed for a month, roaming included, and what they owe at its end.

    For one site, or for some days, it shows only the sum of the bills.
    """
    scope = await statement_scope(ctx, query)
    currency, _, name = (query.position(str) or "").partition(" ")
    page = _searched(query)
    page.where("lower(d.name) >= lower({})", name or None)
    page.where(f"({_ORDER}) > (lower(({{}}::text[])[1]), ({{}}::text[])[2])", [name, currency] if name else None)
    rows = await scope.rows(ctx.db, page)
    lines = [*map(scope.line, rows)]
    ids = {id(line): row["driver_id"] for line, row in zip(lines, rows, strict=True)}
    return page.page(lines, lambda line: f"{line.currency}{ids[id(line)]} {line.driver}")


def _searched(query: ListQuery) -> KeysetQuery:
    return KeysetQuery(query, _ORDER).search("d.name", "d.reference", "currency")


async def statement_scope(ctx: Context, query: StatementQuery) -> StatementScope:
    """Work out what a statement covers. With no month and no days, it is the current month."""
    if query.month or query.first or query.last:
        month = first_day(query.month) if query.month else None
    else:
        month = ctx.now.astimezone(await provider_zone(ctx.db)).date().replace(day=1)
    bill_filter = BillFilter(await wanted_sites(ctx, query.site), query.first, query.last)
    return StatementScope(month, await driver_named(ctx, query.driver), bill_filter)


async def statement_rows(
    db: Db, month: date, driver_id: int | None, page: KeysetQuery | None = None, search: str | None = None
) -> list[Row]:
    """Return a whole month's sums for each driver and currency. Each is summed by itself, so a page stays cheap."""
    lines = page or _searched(ListQuery(search=search))
    values = [*lines.values, month, driver_id]
    its_month, only = f"${len(values) - 1}::date", f"${len(values)}"
    balance = balance_sql(LedgerAccount.DRIVER_RECEIVABLE)
    return await db.fetch(
        f"""select to_char({its_month}, 'YYYY-MM') as month, d.name as driver, d.id as driver_id, d.reference, sums.*
            from drivers d, lateral (
                select * from (
                    select {_SUMS} from bills where month = {its_month} and driver_id = d.id group by 1) billed
                full join (
                    select currency, sum(amount) filter (where not write_off) as paid,
                           sum(amount) filter (where write_off) as written_off
                    from payments where month = {its_month} and driver_id = d.id group by 1) settled using (currency)
                full join (
                    select currency, {balance} as owes, {balance} filter (where month < {its_month}) as brought_forward,
                           {balance} filter (where month = {its_month} and {BEYOND_BILLS_SQL}) as beyond_bills
                    from ledger_entries where month <= {its_month} and driver_id = d.id group by 1) due using (currency)
                full join (
                    select currency, sum({ITEMS_GROSS_SQL}) as items_gross from invoices i
                    where month = {its_month} and driver_id = d.id group by 1) items using (currency)
            ) sums
            where (num_nonnulls(gross, paid, written_off, items_gross) > 0 or owes <> 0)
              and d.id = coalesce({only}, d.id) and {lines.condition}
            order by {_ORDER} limit {lines.limit if page else "all"}""",
        *values,
    )


def statement_line(row: Row) -> StatementLine:
    """Turn one of `statement_rows` into a line of the statement."""
    return StatementLine(**{**row, **_with_balances(row)})


def _with_balances(row: Row) -> dict[str, object]:
    return _amounts(row, (*_BILLED, *_BALANCES)) | fees_and_rounding(row)


def _amounts(row: Row, names: tuple[str, ...]) -> dict[str, object]:
    amounts = {name: as_price(row[name] or Decimal(0), row["currency"]) for name in names}
    return {**amounts, "sessions": row["sessions"] or 0, "kwh": kwh(row["energy_wh"] or 0)}


def kwh(energy_wh: Decimal | int) -> Decimal:
    """Convert watt-hours to kWh, with three decimals."""
    return (Decimal(energy_wh) / 1000).quantize(Decimal("0.001"), "ROUND_HALF_UP") + 0
