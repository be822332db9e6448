"""Peers' bills as their protocol carried them, such as OCPI's CDRs, and their signed readings."""

import asyncio
from collections.abc import Sequence
from typing import Any

from csms.billing.views import CHARGED_BY_SQL
from csms.common.errors import NotFound
from csms.db.pool import Db
from csms.operations.declare import Download
from csms.sessions.signed.transparency import transparency_xml

# The originals `o` of what the bills `b` pass on to the driver $1.
DRIVERS_ORIGINALS_SQL = f"""bills b join bills theirs on theirs.id = b.passes_on_id and {CHARGED_BY_SQL}
                            join original_bills o on (o.peer_id, o.billid) = (theirs.peer_id, theirs.billid)"""
_SIGNED = f"{DRIVERS_ORIGINALS_SQL} where b.id = any($2) and o.signed_values <> '{{}}'"


async def cdr_of_bill(db: Db, bill_id: int) -> dict[str, Any] | None:
    """Return the CDR that we made of a bill, or the peer's that it was made of or passes on."""
    cdr: dict[str, Any] | None = await db.fetchval(
        """select coalesce((select document from ocpi_sent_cdrs where bill_id = $1), (
               select o.document from bills b join bills theirs on theirs.id = coalesce(b.passes_on_id, b.id)
               join original_bills o on (o.peer_id, o.billid) = (theirs.peer_id, theirs.billid)
               where b.id = $1 and theirs.direction = 'received'))""",
        bill_id,
    )
    return cdr


async def signed_bills(db: Db, driver_id: int, bill_ids: Sequence[int]) -> set[int]:
    """Return those of a driver's bills for which the peer has sent signed readings."""
    return {bill_id for (bill_id,) in await db.fetch(f"select b.id from {_SIGNED}", driver_id, bill_ids)}


async def signed_file_of_bill(db: Db, driver_id: int, bill_id: int) -> Download:
    """Return the Transparenzsoftware's file for a driver's bill, or raise `NotFound`."""
    for values, keys in await db.fetch(f"select o.signed_values, o.public_keys from {_SIGNED}", driver_id, [bill_id]):
        content = await asyncio.to_thread(transparency_xml, bill_id, values, keys)
        return Download.of(f"signed-readings-{bill_id}.xml", content)
    raise NotFound("no-signed-readings", id=bill_id)


async def erase_originals(db: Db, driver_id: int, uids: Sequence[str]) -> None:
    """Erase those that were billed to a driver or name their tokens. By the digest, a repeat is still recognised."""
    await db.execute(
        f"""update original_bills set userid = null, document = null, signed_values = '{{}}'
            where id in (select o.id from {DRIVERS_ORIGINALS_SQL})
               or token_key(userid) in (select token_key(uid) from unnest($2::text[]) uid)""",
        driver_id,
        uids,
    )
