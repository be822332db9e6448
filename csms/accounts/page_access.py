"""Ending what lets a driver into their page: their personal link, their sign-ins, and the sign-in emails under way."""

from csms.db.pool import Db


async def end_page_access(db: Db, driver_id: int, *, only_by_email: bool = False) -> int:
    """End it all, or only what came through their mailbox. Return how many devices were signed out."""
    # A sign-in that is being made holds this row, so it is either ended here or finds nothing to go on.
    await db.execute("select from drivers where id = $1 for no key update", driver_id)
    await db.execute(
        "update driver_sign_in_requests set driver_ids = array_remove(driver_ids, $1) where $1 = any(driver_ids)",
        driver_id,
    )
    which = "driver_id = $1 and (by_email or not $2)"
    await db.execute(f"delete from driver_links where {which}", driver_id, only_by_email)
    return len(await db.fetch(f"delete from driver_sign_ins where {which} returning 1", driver_id, only_by_email))


async def revoke_page(db: Db, driver_id: int) -> None:
    """Shut a driver out of their page, also by email, until they get a new link."""
    await end_page_access(db, driver_id)
    await db.execute("update drivers set page = 'revoked' where id = $1", driver_id)
