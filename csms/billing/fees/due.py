"""Which fees are due for a month."""

from collections import defaultdict
from datetime import date, datetime, time, timedelta

from csms.accounts.payers import payer_sql
from csms.billing.driver_invoices.issuing import InvoiceItem, MonthItems
from csms.billing.transaction import AccountingTransaction
from csms.db.pool import Db
from csms.tariffs.date_fields import month_after

MAX_FEE_EUROS = 100_000

# Of the fees with one name, a driver pays one: their own, or else the oldest of their groups'.
_DUE = f"""
    with members as (
        select group_id, driver_id from driver_group_members where joined_at <= $3
        union select group_id, driver_id from former_group_members where joined_at <= $3 and left_at > $3),
    due as (
        select distinct on (d.id, f.once, lower(f.name)) f.id, f.name, f.once, f.currency, d.id as driver_id,
               d.name as driver, a.net, coalesce(a.vat_percent, o.vat) as vat_percent
        from fees f join owners o on o.id = f.owner_id left join members m on m.group_id = f.group_id
        join drivers d on d.id = coalesce(f.driver_id, m.driver_id) and d.owner_id = f.owner_id,
        lateral (select * from fee_amounts where fee_id = f.id and from_month <= $2 order by from_month desc limit 1) a
        where f.owner_id = $1 and $2 between f.first_month and coalesce(f.last_month, $2)
        order by d.id, f.once, lower(f.name), f.driver_id is null, f.id)
    select *, {payer_sql("due.driver_id", "$3")} as payer_id from due where net <> 0 order by lower(driver), id"""


async def items_due(tx: AccountingTransaction, owner_id: int, month: date) -> MonthItems:
    """Return the fees for an owner's invoices of a month. Groups and employers count as they were at its end."""
    end = datetime.combine(month_after(month), time(), tx.zone) - timedelta(microseconds=1)
    items = defaultdict(list)
    for fee in await tx.db.fetch(_DUE, owner_id, month, end):
        description = fee["name"] if fee["payer_id"] == fee["driver_id"] else f"{fee['name']} ({fee['driver']})"
        item = InvoiceItem("ONE_OFF" if fee["once"] else "FEE", description, fee["net"], fee["vat_percent"])
        items[fee["payer_id"], fee["currency"]].append(item)
    return dict(items)


async def months_to_invoice(db: Db, owner_id: int, first: date, last: date) -> list[date]:
    """Return the months from `first` to `last` in which an owner has bills or fees, in order."""
    query = """select month::date from bills where owner_id = $1 and month between $2::date and $3::date
               union select each::date from fees, generate_series(
                   greatest(first_month, $2)::timestamp, least(last_month, $3)::timestamp, '1 month') each
               where owner_id = $1 order by 1"""
    return [month for (month,) in await db.fetch(query, owner_id, first, last)]
