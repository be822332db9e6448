"""The sender interface, from which a peer pulls its CDRs."""

import functools

from csms.db.pool import transaction
from csms.roaming.ocpi.cpo.cdrs.delivery import CDR_ID_SQL, IS_CDR_SQL
from csms.roaming.ocpi.transport.server import Interface, OcpiCall, Reply, Route
from csms.services import Services

# A CDR is dated under this lock, which readers share. So one that a reader has not seen is later than its request.
LOCK_SQL = "hashtext('fairamp ocpi cdrs')"

_MAX_PAGE_BYTES = 4 * 2**20
_WANTED = """from ocpi_sent_cdrs where peer_id = $1 and party = coalesce($2, party)
             and last_updated >= coalesce($3::timestamptz, '-infinity')
             and last_updated < coalesce($4::timestamptz, 'infinity')"""
_PAGE = f"""select document from (
                select document, last_updated, sum(bytes) over (order by last_updated) - bytes as before
                from (select * {_WANTED} order by last_updated offset $5 limit $6) page) sized
            where before < {_MAX_PAGE_BYTES} order by last_updated"""


def cdr_sender(services: Services) -> Interface:
    """Return the interface."""
    return Interface("cdrs", "SENDER", [Route("GET", "", functools.partial(_list, services))])


async def _list(services: Services, call: OcpiCall) -> Reply:
    page = call.page()
    wanted = call.link.peer.id, call.sender and str(call.sender), page.date_from, page.date_to
    async with transaction(services.pool) as db:
        await db.execute(f"select pg_advisory_xact_lock_shared({LOCK_SQL})")
        total = await db.fetchval(f"select count(*) {_WANTED}", *wanted)
        cdrs = [document for (document,) in await db.fetch(_PAGE, *wanted, page.offset, page.limit)]
        if not call.link.endpoint("cdrs", "RECEIVER"):  # this is its only way to get them
            delivered = f"delete from outbox o where {IS_CDR_SQL} and {CDR_ID_SQL} = any($1)"
            await db.execute(delivered, [cdr["id"] for cdr in cdrs])
    return call.paged(cdrs, total)
