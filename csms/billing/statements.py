"""`csms statement`: what each driver owes for a month."""

from datetime import date
from decimal import Decimal
from typing import Annotated

from pydantic import Field

from csms.accounts.drivers import find_driver
from csms.accounts.ledger import Account, balance_sql
from csms.money import written
from csms.operations.context import Context
from csms.operations.declare import Input, Output, operation
from csms.operations.fields import Money, Name, Unaudited
from csms.operations.keys import Role
from csms.operations.listing import ListQuery
from csms.operations.selection import Selection
from csms.store.database import Db, Row
from csms.store.installation import books_zone
from csms.tariffs.moments import Month, first_day

_ORDER = "lower(d.name), currency"
_AMOUNTS = ("net", "vat", "gross", "roaming", "brought_forward", "paid", "written_off", "owes")


class StatementQuery(Input):
    month: Month | None = Field(None, description="Such as 2026-11; by default this month.")
    driver: Annotated[Name | None, Unaudited] = Field(None, description="Only this driver's.")


class StatementPage(ListQuery, StatementQuery):
    pass


class StatementLine(Output):
    month: str
    driver: str
    reference: str | None
    sessions: int = Field(description="Bills less credits.")
    kwh: Money
    net: Money
    vat: Money
    gross: Money
    currency: str
    roaming: Money = Field(description="The part of the gross amount that was charged at peers.")
    brought_forward: Money
    paid: Money
    written_off: Money
    owes: Money = Field(description="At the end of the month. Negative: credit.")


@operation(
    "statement",
    "GET /statement",
    Role.VIEWER,
    example="--month 2026-11 --csv",
    columns=["driver", "reference", "sessions", "kwh", "net", "vat", "gross", "currency", "paid", "owes"],
)
async def statement(ctx: Context, query: StatementPage) -> list[StatementLine]:
    """Show what each driver is billed for a month, roaming included, and what they owe at its end."""
    month, driver_id = await chosen(ctx, query)
    currency, _, name = (query.position(str) or "").partition(" ")
    page = Selection(query, _ORDER).searching("d.name", "d.reference", "currency")
    page.where("lower(d.name) >= lower({})", name or None)
    page.where(f"({_ORDER}) > (lower(({{}}::text[])[1]), ({{}}::text[])[2])", [name, currency] if name else None)
    rows = await statement_rows(ctx.db, month, driver_id, page)
    return page.page([*map(as_line, rows)], lambda line: f"{line.currency} {line.driver}")


async def chosen(ctx: Context, query: StatementQuery) -> tuple[date, int | None]:
    month = query.month or f"{ctx.now.astimezone(await books_zone(ctx.db)):%Y-%m}"
    return first_day(month), (await find_driver(ctx, query.driver)).id if query.driver else None


async def statement_rows(db: Db, month: date, driver_id: int | None, page: Selection | None = None) -> list[Row]:
    """One for each driver and currency. Each is summed by itself, so a page costs no more than its own lines."""
    values = [*(page.values if page else ()), month, driver_id]
    its_month, only, balance = f"${len(values) - 1}::date", f"${len(values)}", balance_sql(Account.DRIVER_RECEIVABLE)
    return await db.fetch(
        f"""select to_char({its_month}, 'YYYY-MM') as month, d.name as driver, d.id as driver_id, d.reference, sums.*
            from drivers d, lateral (
                select * from (
                    select currency, sum(case when credits_id is null then 1 else -1 end) as sessions,
                           sum(energy_wh) as energy_wh, sum(net) as net, sum(vat) as vat, sum(gross) as gross,
                           sum(gross) filter (where passes_on_id is not null) as roaming
                    from bills where month = {its_month} and driver_id = d.id group by 1) billed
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
    amounts = {name: written(row[name] or Decimal(0), row["currency"]) for name in _AMOUNTS}
    return StatementLine(**{**row, **amounts, "sessions": row["sessions"] or 0, "kwh": kwh(row["energy_wh"] or 0)})


def kwh(energy_wh: Decimal | int) -> Decimal:
    return (Decimal(energy_wh) / 1000).quantize(Decimal("0.001"), "ROUND_HALF_UP") + 0
