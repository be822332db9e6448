"""Storing who may not charge for an unpaid invoice. It is a column, so that authorizing needs no further query."""

from collections.abc import Collection

from csms.db.pool import Db

_BLOCKED = """exists (select from invoices i join reminders r on r.invoice_id = i.id
                      where i.driver_id = d.id and r.blocks and i.owed > 0
                        and not exists (select from debits where invoice_id = i.id and state = 'pending'))"""


async def update_blocks(db: Db, driver_ids: Collection[int]) -> bool:
    """Block or unblock these drivers, as their invoices now stand. Return whether that changed anything."""
    update = f"update drivers d set overdue = not overdue where id = any($1) and overdue <> {_BLOCKED} returning id"
    return bool(await db.fetch(update, [*driver_ids]))
