"""Posts our CDRs. Each stays in the outbox until its peer has it."""

import re
from http import HTTPStatus
from typing import Any

from csms.accounts.peers import peer_with_id
from csms.billing.model import PeerInvoice
from csms.common.messages import Message
from csms.db.outbox import NotNow, OutboxMessage, Receipt, nothing_to_store
from csms.db.pool import Connection, Db
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.transport.client import CallFailed, OcpiClient
from csms.roaming.ocpi.transport.links import Link, link_of
from csms.services import Services

TO_MAKE, TO_POST = "cdr-to-make", "cdr"  # the kinds of outbox message
# The condition that the outbox message `o` is one of them, and the id of its CDR. An index has both.
IS_CDR_SQL, CDR_ID_SQL = f"o.kind in ('{TO_MAKE}', '{TO_POST}')", "o.body->'request'->>'billid'"

_RARELY_SECONDS = 3600
_UNKNOWN_RECEIVER = 4001  # a hub's status
_HAS_IT = re.compile(r"duplicate|exists? already|already (been )?(exist|received|known|stored|processed)", re.I)
# A "duplicate session" is the refusal of another CDR for that session, such as the one that corrects the first.
_IS_ABOUT_MORE = re.compile(r"session|transaction|authori[sz]ation|token|tariff|period|overlap|differ|other", re.I)
# The CDRs that wait, of the earlier bills of the same charging session as the bill $1.
_EARLIER = f"""
    select earlier.billid, o.id, earlier.id = b.credits_id as is_credited_here,
           earlier.credits_id is null and o.last_error->>'code' = 'cdr-refused' as is_refused_charge
    from bills b join bills earlier on (earlier.session_id, earlier.peer_id) = (b.session_id, b.peer_id)
    join outbox o on {IS_CDR_SQL} and {CDR_ID_SQL} = earlier.billid where b.id = $1 and earlier.id < b.id
    order by earlier.id"""


async def post_cdr(services: Services, client: OcpiClient, message: OutboxMessage) -> Receipt:
    """Post a CDR, after those that it corrects. If a peer refuses both a CDR and its credit, they cancel out."""
    pool, bill_id = services.pool, message.body["bill_id"]
    link = await link_of(pool, await peer_with_id(pool, message.body["peer_id"]))
    if not link.registered:
        raise NotNow("peer-not-joined", peer=link.peer.provider_id)
    if not (url := link.endpoint("cdrs", "RECEIVER")):
        raise NotNow("cdr-waits-to-be-pulled", after_seconds=_RARELY_SECONDS)
    earlier = await pool.fetch(_EARLIER, bill_id)
    if first := next((row["billid"] for row in earlier if not row["is_refused_charge"]), None):
        raise NotNow("cdr-waits-for-earlier", cdr=first)
    ((party, document),) = await pool.fetch("select party, document from ocpi_sent_cdrs where bill_id = $1", bill_id)
    if not (refusal := await _refusal(client, link, url, document, Party(*party.split("*")))):
        return nothing_to_store
    if not (cancelled := [row["id"] for row in earlier if row["is_credited_here"]]):
        raise NotNow("cdr-refused", reason=refusal, after_seconds=_RARELY_SECONDS)

    async def give_up_both(db: Connection) -> None:
        await db.execute("delete from outbox where id = any($1)", cancelled)

    return give_up_both


async def _refusal(client: OcpiClient, link: Link, url: str, cdr: dict[str, Any], to: Party) -> Message | None:
    """Post a CDR, and return why the peer does not take it. Raises `CallFailed` if the link is at fault."""
    try:
        await client.call(link, "POST", url, cdr, to=to)
    except CallFailed as failure:
        if not (failure.is_about_content or failure.ocpi_status == _UNKNOWN_RECEIVER):
            raise
        said = str(failure.message.values.get("said"))
        has_it = (failure.status == HTTPStatus.CONFLICT or _HAS_IT.search(said)) and not _IS_ABOUT_MORE.search(said)
        return None if has_it else failure.message
    return None


async def require_delivered(db: Db, invoice: PeerInvoice) -> None:
    """Raise `NotNow` until a peer has all the CDRs of an invoice, which is as near as OCPI comes to accepting it."""
    query = f"""select {CDR_ID_SQL}, last_error->>'code' in ('cdr-refused', 'cdr-waits-to-be-pulled') from outbox o
                where {IS_CDR_SQL} and {CDR_ID_SQL} = any($1) order by id limit 1"""
    for cdr, takes_long in await db.fetch(query, invoice.billids):
        raise NotNow("cdr-waits-for-earlier", cdr=cdr, after_seconds=_RARELY_SECONDS if takes_long else None)
