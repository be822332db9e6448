"""`csms rent`: the list of what to add to each rent, and recording it as paid."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from typing import Annotated

from pydantic import Field

from csms.accounts.ledger import Payer
from csms.authorization.decision import ACCESS_CHANGED
from csms.billing.closing import require_closed
from csms.billing.debits.settling import PENDING_DEBIT_SQL
from csms.billing.journal.admin.export import MonthAsCsv
from csms.billing.payments.entries import Payment, book_payment
from csms.billing.rent.invoices import WITH_RENT_SQL
from csms.billing.transaction import accounting_for
from csms.common.errors import Conflict, Invalid, NotFound
from csms.common.money import as_price
from csms.db.pool import Row
from csms.operations.declare import Context, Download, Input, Output, Role, operation
from csms.operations.fields import Money, Names, Unaudited
from csms.tabular.export import as_csv
from csms.tariffs.date_fields import DayOrTime, Month, first_day, to_utc
from csms.tariffs.seller import PROVIDER


class RentExport(MonthAsCsv):
    """Which rent list to save."""

    all: bool = Field(False, description="Also list the drivers who do not pay with the rent.")


class RentPayment(Input):
    """A rent list that has been paid."""

    month: Month = Field(description="The month, such as 2026-11.")
    on: DayOrTime | None = Field(None, description="The day of the payment. By default, today.")
    without: Annotated[Names, Unaudited] = Field([], description="A reference or a driver who has not paid.")
    dry_run: bool = Field(False, description="Show what would be recorded, and change nothing.")


class RentPaid(Output):
    """An amount that was paid with the rent."""

    reference: str | None
    driver: str
    number: str
    amount: Money
    currency: str


@operation("rent export", "GET /rent-list", Role.FINANCE, example="--month 2026-11 --out rent.csv")
async def export_rent_list(ctx: Context, asked: RentExport) -> Download:
    """Save what to add to each rent for a closed month, by your own reference for each driver."""
    invoices = await _invoices(ctx, asked.month, everybody=asked.all)
    content = await asyncio.to_thread(lambda: as_csv(_rows(invoices), decimal_comma=asked.decimal_comma))
    return Download.of(f"rent-{asked.month}.csv", content.encode())


@operation("rent pay", "POST /rent-payments", Role.FINANCE, example="--month 2026-11")
async def record_rent(ctx: Context, given: RentPayment) -> list[RentPaid]:
    """Record a month's rent list as paid. No invoice is recorded twice."""
    tx, invoices, ctx.dry_run = await accounting_for(ctx), await _invoices(ctx, given.month), given.dry_run
    if (paid_at := to_utc(given.on, tx.zone) if given.on else ctx.now) > ctx.now:
        raise Invalid("payment-in-future", field="on")
    for name in given.without:
        if not any(_is_named(row, [name]) for row in invoices):
            raise NotFound("not-on-rent-list", name=name, field="without")
    due = [row for row in invoices if row["to_pay"] and not _is_named(row, given.without)]
    if not due:
        raise Conflict("rent-paid-already", month=given.month)
    for row in due:
        payment = Payment("received", row["to_pay"], row["currency"], paid_at, "", f"rent-{row['id']}")
        await book_payment(tx, payment, Payer(driver_id=row["driver_id"]), row["id"])
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    return [RentPaid(**dict(row) | {"amount": row["to_pay"]}) for row in due]


def _is_named(invoice: Row, names: Sequence[str]) -> bool:
    return any(name.lower() in (invoice["driver"].lower(), (invoice["reference"] or "").lower()) for name in names)


async def _invoices(ctx: Context, month: str, *, everybody: bool = False) -> list[Row]:
    """Return the invoices of a list. One that was recorded and then taken back is left to a person."""
    owner_id = ctx.owner_id or PROVIDER
    await require_closed(ctx.db, owner_id, first_day(month))
    rows = await ctx.db.fetch(
        f"""select i.id, i.invoiceid as number, i.driver_id, d.name as driver, i.amount, i.currency,
                   nullif(trim(d.reference), '') as reference,
                   (select coalesce(sum((total->>'vat')::numeric), 0) from jsonb_array_elements(i.totals) total) as vat,
                   case when not {WITH_RENT_SQL} or exists (
                            select from payments where invoice_id = i.id and paymentid = 'rent-' || i.id) then 0
                        else greatest(i.owed - {PENDING_DEBIT_SQL}, 0) end as to_pay
            from invoices i join drivers d on d.id = i.driver_id
            where i.owner_id = $1 and i.month = $2 and d.kind = 'driver' and ($3 or {WITH_RENT_SQL})
            order by lower(nullif(trim(d.reference), '')), lower(d.name), i.id""",
        owner_id,
        first_day(month),
        everybody,
    )
    if not rows:
        raise NotFound("month-has-no-invoices" if everybody else "rent-list-empty", month=month)
    return rows


def _rows(invoices: Sequence[Row]) -> list[dict[str, object]]:
    """Return a row for each reference and currency. A driver with no reference has a row of their own."""
    groups = defaultdict(list)
    for each in invoices:
        groups[(each["reference"] or "").lower() or each["driver_id"], each["currency"]].append(each)
    rows: list[dict[str, object]] = []
    for (_, currency), group in groups.items():
        amount, vat, to_pay = (sum((each[name] for each in group), Decimal(0)) for name in ("amount", "vat", "to_pay"))
        sums = {"net": amount - vat, "vat": vat, "amount": amount, "add_to_rent": to_pay}
        rows.append(
            {"reference": group[0]["reference"], "driver": [*dict.fromkeys(each["driver"] for each in group)]}
            | {"invoice": [each["number"] for each in group]}
            | {name: as_price(value, currency) for name, value in sums.items()}
            | {"currency": currency}
        )
    return rows
