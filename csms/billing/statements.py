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
from csms.store.database import Db, Row
from csms.store.installation import books_zone
from csms.tariffs.moments import Month, first_day

_AMOUNTS = ("net", "vat", "gross", "roaming", "brought_forward", "paid", "written_off", "owes")


class StatementQuery(Input):
    month: Month | None = Field(None, description="Such as 2026-11; by default this month.")
    driver: Annotated[Name | None, Unaudited] = Field(None, description="Only this driver's.")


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
async def statement(ctx: Context, query: StatementQuery) -> list[StatementLine]:
    """Show what each driver is billed for a month, roaming included, and what they owe at its end."""
    month, driver_id = await chosen(ctx, query)
    return [as_line(row) for row in await statement_rows(ctx.db, month, driver_id)]


async def chosen(ctx: Context, query: StatementQuery) -> tuple[date, int | None]:
    month = query.month or f"{ctx.now.astimezone(await books_zone(ctx.db)):%Y-%m}"
    return first_day(month), (await find_driver(ctx, query.driver)).id if query.driver else None


async def statement_rows(db: Db, month: date, driver_id: int | None) -> list[Row]:
    """One for each driver and currency."""
    return await db.fetch(
        f"""with billed as (
                select driver_id, currency, sum(case when credits_id is null then 1 else -1 end) as sessions,
                       sum(energy_wh) as energy_wh, sum(net) as net, sum(vat) as vat, sum(gross) as gross,
                       sum(gross) filter (where passes_on_id is not null) as roaming
                from bills where month = $1 and driver_id = coalesce($2, driver_id) group by 1, 2),
            settled as (
                select driver_id, currency, sum(amount) filter (where not write_off) as paid,
                       sum(amount) filter (where write_off) as written_off
                from payments where month = $1 and driver_id = coalesce($2, driver_id) group by 1, 2),
            balances as (
                select driver_id, currency, {balance_sql(Account.DRIVER_RECEIVABLE)} as owes,
                       {balance_sql(Account.DRIVER_RECEIVABLE)} filter (where month < $1) as brought_forward
                from ledger_entries where month <= $1 and driver_id = coalesce($2, driver_id) group by 1, 2)
            select to_char($1::date, 'YYYY-MM') as month, d.name as driver, d.reference, d.prepaid, sums.*
            from (billed full join settled using (driver_id, currency) full join balances using (driver_id, currency))
                 sums join drivers d on d.id = driver_id
            where num_nonnulls(gross, paid, written_off) > 0 or owes <> 0 order by lower(d.name), currency""",
        month,
        driver_id,
    )


def as_line(row: Row) -> StatementLine:
    amounts = {name: written(row[name] or Decimal(0), row["currency"]) for name in _AMOUNTS}
    return StatementLine(**{**row, **amounts, "sessions": row["sessions"] or 0, "kwh": kwh(row["energy_wh"] or 0)})


def kwh(energy_wh: Decimal | int) -> Decimal:
    return (Decimal(energy_wh) / 1000).quantize(Decimal("0.001"), "ROUND_HALF_UP") + 0
