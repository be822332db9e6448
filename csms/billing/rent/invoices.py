"""Which invoices are paid with the rent. Those are not debited, and get no reminder and no request to transfer."""

from datetime import date

from csms.db.pool import Db

# About the invoice `i`. One that has said so stays so, since it may be on a rent list already.
WITH_RENT_SQL = """coalesce(i.parties->'buyer'->>'with_rent' is not null
                            or (select with_rent from drivers where id = i.driver_id), false)"""


async def has_rent_list(db: Db, owner_id: int, month: date) -> bool:
    """Return whether any of an owner's invoices of a month is paid with the rent."""
    query = f"select true from invoices i where owner_id = $1 and month = $2 and {WITH_RENT_SQL} limit 1"
    return bool(await db.fetchval(query, owner_id, month))
