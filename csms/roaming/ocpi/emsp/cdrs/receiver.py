"""Storing partners' CDRs, posted or pulled, in one transaction with billing's decision on each."""

import hashlib
import json
from collections.abc import AsyncIterator, Sequence
from http import HTTPStatus
from typing import Any

from csms.accounts.peers import Peer
from csms.billing.invoices.running import UninvoicedBill
from csms.billing.invoices.uninvoiced import receive_uninvoiced
from csms.billing.model import Bill
from csms.billing.transaction import begin_accounting
from csms.common.messages import Message
from csms.db.pool import Db, transaction
from csms.events.log import EVENTS_APPENDED
from csms.roaming.ocpi.emsp.cdrs.checks import signed_readings
from csms.roaming.ocpi.emsp.cdrs.reading import read_cdr
from csms.roaming.ocpi.emsp.cdrs.translation import as_bill, billid_of, plain_bill
from csms.roaming.ocpi.emsp.tokens.identity import own_userid
from csms.roaming.ocpi.objects.cdrs import Cdr
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.sync import Pulled
from csms.roaming.ocpi.sync.modules import senders_of
from csms.roaming.ocpi.transport.client import OcpiClient
from csms.roaming.ocpi.transport.envelope import Status, fault_in
from csms.roaming.ocpi.transport.links import Link, link_of
from csms.roaming.ocpi.transport.paging import pages
from csms.roaming.ocpi.transport.server import Interface, OcpiCall, OcpiError, Reply, Route, not_found
from csms.roaming.protocol import PeerUnavailable
from csms.services import Services

_AT_A_TIME = 100  # so that the accounts are never locked for long


def cdr_receiver(services: Services) -> Interface:
    """Return the interface to which partners post their CDRs."""

    async def post(call: OcpiCall) -> Reply:
        sent = await call.json()
        try:
            cdr = read_cdr(sent, call.link.us)
        except ValueError as error:
            raise OcpiError(Status.INVALID_PARAMETERS, fault_in(error)) from None
        if not call.is_from(cdr.party):
            raise OcpiError(Status.INVALID_PARAMETERS, "ocpi-not-your-party", party=str(cdr.party))
        for refusal in await _store(services, call.link, [(cdr, sent)]):
            raise OcpiError(Status.INVALID_PARAMETERS, refusal)
        query = "select id from original_bills where (peer_id, billid) = ($1, $2)"
        key = await services.pool.fetchval(query, call.link.peer.id, billid_of(cdr.party, cdr.id))
        return Reply(None, HTTPStatus.CREATED, {"Location": f"{call.url}/{key}"})

    async def get(call: OcpiCall) -> Any:
        query = "select document from original_bills where id = $1 and peer_id = $2"
        sent = await services.pool.fetchval(query, int(call.param("id")), call.link.peer.id)
        if not sent or not call.is_from(Party(sent["country_code"].upper(), sent["party_id"].upper())):
            raise not_found()
        return sent

    return Interface("cdrs", "RECEIVER", [Route("POST", "", post), Route("GET", "/{id:[0-9]{1,18}}", get)])


async def _store_page(services: Services, link: Link, page: list[Any]) -> list[str]:
    read, skipped = _read(link, page)
    for first in range(0, len(read), _AT_A_TIME):
        skipped += await _store(services, link, read[first : first + _AT_A_TIME])
    return [*map(str, skipped)]


CDRS = Pulled("cdrs", _store_page)


def _read(link: Link, page: list[Any]) -> tuple[list[tuple[Cdr, Any]], list[Message]]:
    """Return a page's CDRs, each with its JSON, and why the others cannot be taken."""
    read, skipped = [], []
    for sent in page:
        try:
            cdr = read_cdr(sent, link.us)
        except ValueError as error:
            skipped.append(fault_in(error))
            continue
        if link.speaks_for(cdr.party):
            read.append((cdr, sent))
        else:
            skipped.append(Message("ocpi-not-your-party", party=str(cdr.party)))
    return read, skipped


async def _store(services: Services, link: Link, read: Sequence[tuple[Cdr, Any]]) -> list[Message]:
    """Store CDRs and hand them to billing. Return a refusal for each whose id has come with other content."""
    billids = [billid_of(cdr.party, cdr.id) for cdr, _ in read]
    digests = [_digest(cdr) for cdr, _ in read]
    known = await _digests(services.pool, link, billids)
    new: dict[str, tuple[UninvoicedBill, tuple[object, ...]]] = {}
    for billid, digest, (cdr, sent) in zip(billids, digests, read, strict=True):
        if billid not in known and billid not in new:
            taken = [each.bill.authid for each, _ in new.values()]
            made = await as_bill(services.pool, link, cdr, taken)
            new[billid] = made, (billid, digest, made.bill.userid, sent, *signed_readings(cdr))
    if new:
        async with transaction(services.pool) as db:
            tx = await begin_accounting(db, services.clock.now())
            await db.executemany(
                """insert into original_bills
                       (peer_id, received_at, billid, digest, userid, document, signed_values, public_keys)
                   values ($1, $2, $3, $4, $5, $6, $7, $8) on conflict do nothing""",
                [(link.peer.id, tx.now, *original) for _, original in new.values()],
            )
            await receive_uninvoiced(tx, link.peer.id, [bill for bill, _ in new.values()])
            known = await _digests(db, link, billids)
        services.bus.publish(EVENTS_APPENDED, None)
    return [
        Message("cdr-id-reused", billid=key) for key, own in zip(billids, digests, strict=True) if known[key] != own
    ]


async def _digests(db: Db, link: Link, billids: list[str]) -> dict[str, bytes]:
    query = "select billid, digest from original_bills where peer_id = $1 and billid = any($2)"
    return {row["billid"]: row["digest"] for row in await db.fetch(query, link.peer.id, billids)}


def _digest(cdr: Cdr) -> bytes:
    """Return a hash of what a CDR bills, and to whom. It is stored, so this must never change."""
    numbers = cdr.total_cost.excl_vat, cdr.total_cost.incl_vat or 0, cdr.total_energy
    times = cdr.start_date_time.timestamp(), cdr.end_date_time.timestamp()
    credits = (cdr.credit_reference_id or "") if cdr.credit else None
    content = json.dumps([cdr.cdr_token.uid, cdr.currency, credits, *times, *map(float, numbers)])
    return hashlib.sha256(content.upper().encode()).digest()


async def all_bills(db: Db, client: OcpiClient, peer: Peer) -> AsyncIterator[Bill]:
    """Yield every CDR that a partner lists for us. One that is unchanged is given as the bill that we made of it."""
    link = (await link_of(db, peer)).sending("cdrs")
    if (url := link.endpoint("cdrs", "SENDER")) is None:
        raise PeerUnavailable("cdrs-not-listed", peer=peer.provider_id)
    async for page in _pages(client, link, url):
        read, skipped = _read(link, page)
        for reason in skipped:
            raise PeerUnavailable(reason)
        cdrs = {billid_of(cdr.party, cdr.id): cdr for cdr, _ in read}
        rows = await db.fetch(
            """select billid, c.digest, b.document from original_bills c join bills b using (peer_id, billid)
               where peer_id = $1 and billid = any($2) and b.direction = 'received'""",
            peer.id,
            [*cdrs],
        )
        unchanged = {billid: document for billid, digest, document in rows if digest == _digest(cdrs[billid])}
        for billid, cdr in cdrs.items():
            if billid in unchanged:
                yield Bill.model_validate(unchanged[billid])
            else:
                yield plain_bill(cdr, await own_userid(db, link, cdr.cdr_token, cdr.authorization_reference), [])


async def _pages(client: OcpiClient, link: Link, url: str) -> AsyncIterator[list[Any]]:
    for party in senders_of(link, "cdrs"):
        async for page in pages(client, link, url, None, to=party):
            yield page
