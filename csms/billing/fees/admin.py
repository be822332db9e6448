"""`csms fee`: monthly fees, and one-off items for the next invoice."""

from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from typing import Annotated, ClassVar

from pydantic import Field

from csms.accounts.drivers import find_driver
from csms.accounts.groups import find_group
from csms.accounts.inserts import insert_rows
from csms.billing.fees.due import MAX_FEE_EUROS, months_to_invoice
from csms.billing.payments.entries import TypedAmount, valid_amount
from csms.billing.transaction import accounting_for, first_open_month
from csms.common.errors import Conflict, Invalid, NotFound
from csms.common.money import from_euros, round_money
from csms.db.installation import provider_zone
from csms.db.pool import Db, Row
from csms.operations.changes import Changes
from csms.operations.declare import Context, Input, Output, Removed, Role, operation
from csms.operations.fields import Money, Name, RowId, Unaudited
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.tariffs.date_fields import Month, first_day, month_after
from csms.tariffs.seller import seller_of
from csms.tariffs.simple_tariffs import KnownCurrency, TypedVat

_MAX_MONTHS_BACK = 24
_COLUMNS = ["id", "name", "driver", "group", "amount", "currency", "vat_percent", "first_month", "last_month", "once"]


class OneFee(Input):
    """A fee, by its id."""

    id: RowId = Field(description="The fee's id, as `csms fee list` shows it.")


class NewFee(Input):
    """A fee, and who pays it."""

    name: Name = Field(description="What the invoice calls it.")
    driver: Annotated[Name | None, Unaudited] = Field(None, description="The driver who pays it.")
    group: Name | None = Field(None, description="Or a group. Each driver who is in it at a month's end pays.")
    amount: TypedAmount = Field(description="The amount without VAT.")
    currency: KnownCurrency | None = Field(None, description="The currency. By default, the only one that is in use.")
    vat: TypedVat | None = Field(None, description="The VAT in percent, or 0 for none. By default, your usual rate.")
    first_month: Month | None = Field(None, description="The first month, such as 2026-11. By default, this month.")
    last_month: Month | None = Field(None, description="The last month. By default, it has no end.")
    once: bool = Field(False, description="Put it on the next invoice only. A negative amount gives money back.")


class FeeChanges(Changes, OneFee):
    """Changes to a fee. What is left out stays as it is."""

    when_empty: ClassVar[Mapping[str, object]] = {"vat": None, "last_month": None}

    rename: Name | None = Field(None, description="A new name.")
    amount: TypedAmount | None = Field(None, description="The amount without VAT.")
    vat: TypedVat | None = Field(None, description="The VAT in percent, or 0 for none. By default, your usual rate.")
    from_month: Month | None = Field(
        None, description="The first month with the new amount or VAT. By default, this month."
    )
    last_month: Month | None = Field(None, description="The last month. By default, it has no end.")


class FeeQuery(ListQuery):
    """Which fees to list."""

    driver: Annotated[Name | None, Unaudited] = Field(None, description="List only this driver's and their groups'.")


class Fee(Output):
    """A monthly fee or a one-off item, with its latest amount."""

    id: int
    name: str
    driver: str | None
    group: str | None
    amount: Money = Field(description="The amount without VAT.")
    currency: str
    vat_percent: Money | None = Field(description="The VAT in percent. If it is empty, your usual rate applies.")
    first_month: str
    last_month: str | None
    from_month: str = Field(description="The first month with this amount and VAT.")
    once: bool


@operation(
    "fee add", "POST /fees", Role.FINANCE, arguments=["name"], example='"Charger rent" --group residents --amount 5'
)
async def add_fee(ctx: Context, new: NewFee) -> Fee:
    """Add a monthly fee for a driver or a group. It is on their invoice also in a month with no charging."""
    await accounting_for(ctx)
    if bool(new.driver) == bool(new.group):
        raise Invalid("fee-needs-driver-or-group")
    driver_id = (await find_driver(ctx, new.driver)).id if new.driver else None
    group_id = await find_group(ctx.db, new.group) if new.group else None
    theirs = "select owner_id from drivers where id = $1 union select owner_id from driver_groups where id = $2"
    owner_id = await ctx.db.fetchval(theirs, driver_id, group_id)
    currency = new.currency or await _only_currency(ctx.db)
    first, last = await _months(ctx, owner_id, new)
    amount = _fee_amount(new.amount, currency, once=new.once)
    await _require_vat(ctx.db, owner_id, new.vat)
    row = {"owner_id": owner_id, "name": new.name, "driver_id": driver_id, "group_id": group_id, "currency": currency}
    (fee_id,) = await insert_rows(ctx.db, "fees", [row | {"first_month": first, "last_month": last, "once": new.once}])
    await _set_amount(ctx.db, fee_id, first, amount, new.vat)
    await _require_no_twin(ctx.db, fee_id)
    return Fee(**await _find(ctx, fee_id))


@operation("fee list", "GET /fees", Role.VIEWER, columns=_COLUMNS)
async def list_fees(ctx: Context, query: FeeQuery) -> list[Fee]:
    """List the monthly fees and the one-off items, newest first."""
    keyset = KeysetQuery.newest_first(query, "f.id").search("f.name", "d.name", "g.name")
    theirs = "d.id = {} or g.id in (select group_id from driver_group_members where driver_id = {})"
    keyset.where(theirs, (await find_driver(ctx, query.driver)).id if query.driver else None)
    return keyset.page([Fee(**row) for row in await _rows(ctx.db, keyset.sql, *keyset.values)], lambda fee: fee.id)


@operation("fee show", "GET /fees/{id}", Role.VIEWER, example="1")
async def show_fee(ctx: Context, one: OneFee) -> Fee:
    """Show a fee."""
    return Fee(**await _find(ctx, one.id))


@operation("fee set", "PATCH /fees/{id}", Role.FINANCE, example="1 --amount 6")
async def set_fee(ctx: Context, changes: FeeChanges) -> Fee:
    """Change a fee, or give it a last month. Closed months stay as they are."""
    await accounting_for(ctx)
    fee = await _find(ctx, changes.id)
    first, first_open = first_day(fee["first_month"]), await first_open_month(ctx.db, fee["owner_id"])
    if fee["once"] and (changes.from_month or changes.last_month or "last_month" in changes.removed):
        raise Invalid("one-off-has-no-months")
    last = first_day(fee["last_month"]) if fee["last_month"] else None
    if last and last < first_open:
        raise Conflict("fee-has-ended", month=fee["last_month"])
    if changes.last_month or "last_month" in changes.removed:
        last = first_day(changes.last_month) if changes.last_month else None
        _require_in_order(first, last)
        if last and month_after(last) < first_open:
            raise Conflict("month-closed-already", month=f"{month_after(last):%Y-%m}", field="last_month")
    amount = fee["amount"] if changes.amount is None else _fee_amount(changes.amount, fee["currency"], once=fee["once"])
    vat = changes.vat if changes.vat is not None or "vat" in changes.removed else fee["vat_percent"]
    if (amount, vat) != (fee["amount"], fee["vat_percent"]) or changes.from_month:
        await _require_vat(ctx.db, fee["owner_id"], vat)
        this_month = await _this_month(ctx)
        start = first_day(changes.from_month) if changes.from_month else min(this_month, last or this_month)
        if start < first_open:
            raise Conflict("month-closed-already", month=f"{start:%Y-%m}", field="from_month")
        _require_in_order(start, last)
        await _set_amount(ctx.db, fee["id"], max(start, first), amount, vat)
    update = "update fees set name = coalesce($2, name), last_month = $3 where id = $1"
    await ctx.db.execute(update, fee["id"], changes.rename, last)
    await _require_no_twin(ctx.db, fee["id"])
    return Fee(**await _find(ctx, fee["id"]))


@operation("fee remove", "DELETE /fees/{id}", Role.FINANCE, example="1")
async def remove_fee(ctx: Context, one: OneFee) -> Removed:
    """Remove a fee from every month that is still open. To end it after some month, give it a last month instead."""
    await accounting_for(ctx)
    fee = await _find(ctx, one.id)
    await ctx.db.execute("delete from fees where id = $1", one.id)
    return Removed(removed=fee["name"])


async def _rows(db: Db, condition: str, *values: object) -> list[Row]:
    return await db.fetch(
        f"""select f.id, f.owner_id, f.name, d.name as driver, g.name as "group", a.net as amount, f.currency, f.once,
                   a.vat_percent, to_char(f.first_month, 'YYYY-MM') as first_month,
                   to_char(f.last_month, 'YYYY-MM') as last_month, to_char(a.from_month, 'YYYY-MM') as from_month
            from fees f left join drivers d on d.id = f.driver_id left join driver_groups g on g.id = f.group_id,
            lateral (select * from fee_amounts where fee_id = f.id order by from_month desc limit 1) a
            where {condition}""",
        *values,
    )


async def _find(ctx: Context, fee_id: int) -> Row:
    for row in await _rows(ctx.db, "f.id = $1", fee_id):
        return row
    raise NotFound("no-such-fee", id=fee_id)


async def _this_month(ctx: Context) -> date:
    return ctx.now.astimezone(await provider_zone(ctx.db)).date().replace(day=1)


async def _months(ctx: Context, owner_id: int, new: NewFee) -> tuple[date, date | None]:
    """Return a new fee's first and last month."""
    this_month, first_open = await _this_month(ctx), await first_open_month(ctx.db, owner_id)
    if new.once:
        if new.first_month or new.last_month:
            raise Invalid("one-off-has-no-months")
        month = min(await months_to_invoice(ctx.db, owner_id, first_open, this_month), default=this_month)
        return month, month
    first = first_day(new.first_month) if new.first_month else this_month
    last = first_day(new.last_month) if new.last_month else None
    if first < first_open:
        raise Conflict("month-closed-already", month=f"{first:%Y-%m}", field="first_month")
    if (this_month.year - first.year) * 12 + this_month.month - first.month > _MAX_MONTHS_BACK:
        raise Invalid("fee-too-far-back", months=_MAX_MONTHS_BACK, field="first_month")
    _require_in_order(first, last)
    return first, last


def _require_in_order(first: date, last: date | None) -> None:
    if last and last < first:
        raise Invalid("fee-ends-before-start", month=f"{first:%Y-%m}", field="last_month")


def _fee_amount(amount: Decimal, currency: str, *, once: bool) -> Decimal:
    """Check a typed amount. A monthly fee may be 0, which frees a driver from their group's."""
    if amount < 0 and not once:
        raise Invalid("fee-negative", field="amount")
    if abs(amount) > (limit := from_euros(MAX_FEE_EUROS, currency)):
        raise Invalid("fee-too-large", limit=limit, currency=currency, field="amount")
    return valid_amount(amount, currency) if amount or once else round_money(0, currency)


async def _only_currency(db: Db) -> str:
    used = await db.fetch("select ocpi->>'currency' from tariff_versions union select currency from fees")
    if len(used) != 1:
        raise Invalid("payment-needs-currency", field="currency")
    return str(used[0][0])


async def _require_vat(db: Db, owner_id: int, vat: Decimal | None) -> None:
    seller = await seller_of(db, owner_id)
    if vat is None and seller.vat is None and seller.liable_for_vat:
        raise Invalid("fee-needs-vat", field="vat")


async def _set_amount(db: Db, fee_id: int, start: date, net: Decimal, vat: Decimal | None) -> None:
    await db.execute("delete from fee_amounts where fee_id = $1 and from_month >= $2", fee_id, start)
    insert = "insert into fee_amounts (fee_id, from_month, net, vat_percent) values ($1, $2, $3, $4)"
    await db.execute(insert, fee_id, start, net, vat)


async def _require_no_twin(db: Db, fee_id: int) -> None:
    """Refuse a second fee with the same name, payer and month, as from a command that was repeated."""
    query = """select other.id, other.name from fees f join fees other on other.id <> f.id
                and (other.owner_id, lower(other.name), other.once) = (f.owner_id, lower(f.name), f.once)
                and (other.driver_id = f.driver_id or other.group_id = f.group_id)
                and daterange(other.first_month, other.last_month, '[]') && daterange(f.first_month, f.last_month, '[]')
               where f.id = $1 limit 1"""
    if twin := await db.fetchrow(query, fee_id):
        raise Conflict("fee-exists", **twin)
