"""Alerts about direct debits. Each is about a file."""

from datetime import datetime

from csms.common.messages import Message
from csms.db.pool import Db
from csms.events.alert_types import AlertKey, AlertType

_LONG_AGO_SQL = "$1::date - 45"  # some look at the bank's statement only once a month
# What was paid beyond all invoices. It goes when it is refunded, or when the next invoice has used it.
_CREDIT_SQL = """((select sum(amount) from payments where invoice_id = t.invoice_id) > i.amount
                  and (select sum(amount) from payments where driver_id = t.driver_id and currency = 'EUR')
                      > (select sum(amount) from invoices where driver_id = t.driver_id and currency = 'EUR'))"""
# The pending debits that take more than their drivers now owe.
TOO_MUCH_SQL = """debits t where t.state = 'pending' and t.driver_id in (
    select driver_id from (select driver_id, amount from debits where state = 'pending'
                           union all select driver_id, -owed from invoices where owed > 0 and currency = 'EUR') sums
    group by 1 having sum(amount) > 0)"""
# Those still to come whose driver has no mandate now.
MANDATE_ENDED_SQL = """debits t join drivers d on d.id = t.driver_id
                       where t.state = 'pending' and d.mandate is null and t.collect_on > $1"""
_QUERIES = {
    "debit-file-mandate-ended": f"select file_id, count(*) from {MANDATE_ENDED_SQL} group by 1",
    "debit-file-not-booked": f"""
        select file_id, count(*) from debits t join debit_files f on f.id = file_id where state = 'pending'
          and (collect_on < {_LONG_AGO_SQL} or collect_on + 7 < (select max(day) from bank_entries
                                                 where owner_id = f.owner_id and closing is not null and day <= $1))
        group by 1""",
    "debit-file-paid-twice": f"""
        select file_id, count(*) from debits t join invoices i on i.id = t.invoice_id
        where t.file_id in (select id from debit_files where cancelled_at > $1::date - 365) and t.state = 'collected'
          and {_CREDIT_SQL} group by 1""",
    "debit-file-too-much": f"""
        select file_id, count(*) from {TOO_MUCH_SQL} and t.collect_on >= {_LONG_AGO_SQL} group by 1""",
}


async def debit_alerts(db: Db, now: datetime) -> dict[AlertKey, Message]:
    """Return the alerts about direct debits that should be open now."""
    found: dict[AlertKey, Message] = {}
    if await db.fetchval("select exists (select from debit_files)"):
        for code, query in _QUERIES.items():
            for file_id, count in await db.fetch(query, now.date()):
                found[AlertType.DEBIT, f"debit {file_id}"] = Message(code, count=count)
    return found
