"""`csms statement`: what each driver owes for a month."""

from datetime import date
from decimal import Decimal
from typing import Annotated, NamedTuple

from pydantic import Field

from csms.accounts.ledger import LedgerAccount, balance_sql
from csms.accounts.list_filters import driver_named
from csms.auth.site_limits import wanted_sites
from csms.billing.list_filters import BillFilter
from csms.common.money import written
from csms.db.installation import books_zone
from csms.db.pool import Db, Row
from csms.operations.context import Context
from csms.operations.declare import Output, operation
from csms.operations.fields import Money, Name, Unaudited
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.operations.principal import Role
from csms.operations.scope import SITE, SiteFiltered
from csms.tariffs.days import Days
from csms.tariffs.moments import Month, first_day

_ORDER = "lower(d.name), currency"
_BILLED, _BALANCES = ("net", "vat", "gross", "roaming"), ("brought_forward", "paid", "written_off", "owes")
_SUMS = """currency, sum(case when credits_id is null then 1 else -1 end) as sessions, sum(energy_wh) as energy_wh,
           sum(net) as net, sum(vat) as vat, sum(gross) as gross,
           sum(gross) filter (where passes_on_id is not null) as roaming"""


class StatementQuery(Days):
    month: Month | None = Field(None, description="Such as 2026-11; by default this month, unless days are given.")
    site: Name | None = Field(None, description="Only the bills for charging at this site.")
    driver: Annotated[Name | None, Unaudited] = Field(None, description="Only this driver's.")


class StatementPage(ListQuery, StatementQuery):
    pass


class BilledLine(Output):
    month: str = Field(description="Or the first and the last day, as 2026-11-01..2026-11-15.")
    driver: str
    reference: str | None
    sessions: int = Field(description="Bills less credits.")
    kwh: Money
    net: Money
    vat: Money
    gross: Money
    currency: str
    roaming: Money = Field(description="The part of the gross amount that was charged at peers.")


class StatementLine(BilledLine):
    brought_forward: Money
    paid: Money
    written_off: Money
    owes: Money = Field(description="At the end of the month. Negative: credit.")


class FilteredStatementLine(BilledLine):
    """For a site, or for some days, it has only the bills: payments and balances belong to whole months."""

    brought_forward: Money | None = None
    paid: Money | None = None
    written_off: Money | None = None
    owes: Money | None = Field(None, description="At the end of the month. Negative: credit.")


class StatementScope(NamedTuple):
    """What a statement covers."""

    month: date | None
    driver_id: int | None
    extent: BillFilter

    @property
    def whole_month(self) -> date | None:
        """The month, unless only some of its bills are chosen."""
        return self.month if self.extent == BillFilter(None, None, None) else None

    @property
    def period(self) -> str:
        _, first, last = self.extent
        return f"{self.month:%Y-%m}" if self.month else f"{first or ''}..{last or ''}"

    def narrow_bills(self, bills: KeysetQuery) -> KeysetQuery:
        """To its bills `b`."""
        bills.where("b.month = {}", self.month).where("b.driver_id = {}", self.driver_id)
        return self.extent.narrow_bills(bills.only("b.driver_id is not null"))

    async def rows(self, db: Db, page: KeysetQuery | None = None) -> list[Row]:
        """One for each driver and currency."""
        if self.whole_month:
            return await statement_rows(db, self.whole_month, self.driver_id, page)
        bills = self.narrow_bills(page or KeysetQuery(ListQuery(), _ORDER))
        return await db.fetch(
            f"""select d.name as driver, d.id as driver_id, d.reference, {_SUMS}
                from bills b join drivers d on d.id = b.driver_id where {bills.condition}
                group by d.id, currency order by {_ORDER} limit {bills.limit if page else "all"}""",
            *bills.values,
        )

    def line(self, row: Row) -> FilteredStatementLine:
        amounts = _amounts(row, (*_BILLED, *_BALANCES) if self.whole_month else _BILLED)
        return FilteredStatementLine(**{**row, **amounts, "month": self.period})


@operation(
    "statement",
    "GET /statement",
    Role.VIEWER,
    example="--month 2026-11 --csv",
    columns=["driver", "reference", "sessions", "kwh", "net", "vat", "gross", "currency", "paid", "owes"],
    scope=SiteFiltered(site=SITE),
)
async def statement(ctx: Context, query: StatementPage) -> list[FilteredStatementLine]:
    """Show what each driver is billed for a month, roaming included, and what they owe at its end.

    For a site, or for some days, it sums only the bills.
    """
    choice = await statement_scope(ctx, query)
    currency, _, name = (query.position(str) or "").partition(" ")
    page = KeysetQuery(query, _ORDER).searching("d.name", "d.reference", "currency")
    page.where("lower(d.name) >= lower({})", name or None)
    page.where(f"({_ORDER}) > (lower(({{}}::text[])[1]), ({{}}::text[])[2])", [name, currency] if name else None)
    rows = await choice.rows(ctx.db, page)
    return page.page([*map(choice.line, rows)], lambda line: f"{line.currency} {line.driver}")


async def statement_scope(ctx: Context, query: StatementQuery) -> StatementScope:
    if query.month or query.first or query.last:
        month = first_day(query.month) if query.month else None
    else:
        month = ctx.now.astimezone(await books_zone(ctx.db)).date().replace(day=1)
    extent = BillFilter(await wanted_sites(ctx, query.site), query.first, query.last)
    return StatementScope(month, await driver_named(ctx, query.driver), extent)


async def statement_rows(db: Db, month: date, driver_id: int | None, page: KeysetQuery | None = None) -> list[Row]:
    """One for each driver and currency. Each is summed by itself, so a page costs no more than its own lines."""
    values = [*(page.values if page else ()), month, driver_id]
    its_month, only, balance = (
        f"${len(values) - 1}::date",
        f"${len(values)}",
        balance_sql(LedgerAccount.DRIVER_RECEIVABLE),
    )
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
                    select currency, {balance} as owes, {balance} filter (where month < {its_month}) as brought_forward
                    from ledger_entries where month <= {its_month} and driver_id = d.id group by 1) due using (currency)
            ) sums
            where (num_nonnulls(gross, paid, written_off) > 0 or owes <> 0) and d.id = coalesce({only}, d.id)
              and {page.sql if page else f"true order by {_ORDER}"}""",
        *values,
    )


def as_line(row: Row) -> StatementLine:
    return StatementLine(**{**row, **_amounts(row, (*_BILLED, *_BALANCES))})


def _amounts(row: Row, names: tuple[str, ...]) -> dict[str, object]:
    amounts = {name: written(row[name] or Decimal(0), row["currency"]) for name in names}
    return {**amounts, "sessions": row["sessions"] or 0, "kwh": kwh(row["energy_wh"] or 0)}


def kwh(energy_wh: Decimal | int) -> Decimal:
    return (Decimal(energy_wh) / 1000).quantize(Decimal("0.001"), "ROUND_HALF_UP") + 0
