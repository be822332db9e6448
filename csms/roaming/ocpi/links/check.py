"""Trying a link, and saying what is wrong with it."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from http import HTTPStatus

from yarl import URL

from csms.accounts.peers import Peer
from csms.common.messages import Message
from csms.common.values import is_loopback
from csms.roaming.hosts import host_of, why_out_of_reach
from csms.roaming.ocpi.links import storage
from csms.roaming.ocpi.links.discovery import Incompatible, discover
from csms.roaming.ocpi.sync.state import sync_advice
from csms.roaming.ocpi.transport.client import CallFailed, OcpiClient, why_not_called
from csms.roaming.ocpi.transport.links import Link, link_of, own_party
from csms.roaming.protocol import LinkFindings
from csms.services import Services

_LONGEST_SILENCE = timedelta(days=1)
# The peer's interfaces that we call, by its role.
_INTERFACES = {
    "CPO": ("locations SENDER", "tariffs SENDER", "cdrs SENDER", "tokens RECEIVER", "commands RECEIVER"),
    "EMSP": ("tokens SENDER", "cdrs RECEIVER"),
}


async def try_link(services: Services, client: OcpiClient, peer: Peer) -> LinkFindings:
    """Read a peer's endpoints again, and judge them. OCPI has no way to ask for a call back."""
    db, began, findings = services.pool, services.clock.now(), LinkFindings([], [])
    if not await own_party(db):
        return LinkFindings([Message("ocpi-no-own-party")], [])
    link = await link_of(db, peer)
    try:
        found = await discover(client, link)
    except CallFailed as error:
        findings.problems.append(_why_unusable(link, error))
    else:
        if (found.endpoints, found.plain_token) != (link.endpoints, link.plain_token):
            update = "update ocpi_links set endpoints = $2, plain_token = $3 where peer_id = $1 and endpoints = $4"
            await db.execute(update, peer.id, found.endpoints, found.plain_token, link.endpoints)
            storage.announce_change(services)
        findings.problems.extend(_endpoints_not_called(link := found))
        _add_missing_modules(link, findings)
    if not is_loopback(URL(peer.url).host) and (reason := why_out_of_reach(services.addresses.versions_url)):
        is_certain = reason.code != "own-url-private"  # the peer may be in the same network
        (findings.problems if is_certain else findings.advice).append(reason)
    findings.advice.extend(await _from_records(services, link, began))
    findings.advice.extend(await sync_advice(db, link))
    return findings


async def _from_records(services: Services, link: Link, now: datetime) -> list[Message]:
    (row,) = await services.pool.fetch(
        """select count(*) as failed, (array_agg(problem order by id desc))[1] as latest,
                  (select count(*) filter (where direction = 'received') = 0 and min(at) < $4
                   from ocpi_messages where peer_id = $1) as is_silent,
                  array(select distinct country_code || '*' || party_id from ocpi_parties own
                        join ocpi_parties other using (country_code, party_id, role)
                        where own.peer_id = $1 and other.peer_id <> $1 order by 1 limit 10) as shared
           from ocpi_messages where peer_id = $1 and problem is not null and at > $2 and at < $3""",
        *(link.peer.id, now - timedelta(days=1), now, now - _LONGEST_SILENCE),
    )
    name, latest = link.peer.provider_id, Message.of(row["latest"])
    advice = [
        (row["failed"], Message("ocpi-messages-failed", peer=name, failed=row["failed"], problem=latest)),
        (row["is_silent"], Message("ocpi-never-called-us", peer=name, url=services.addresses.versions_url)),
        (row["shared"], Message("ocpi-party-on-two-links", parties=row["shared"])),
    ]
    return [message for applies, message in advice if applies]


def _why_unusable(link: Link, error: CallFailed) -> Message:
    """Return what a failure to read a peer's endpoints means."""
    if error.is_about_token:
        return Message("ocpi-our-token-refused", peer=link.peer.provider_id)
    if isinstance(error, Incompatible):
        return error.message
    if error.status == HTTPStatus.NOT_FOUND:
        return Message("ocpi-no-service", reason=error)
    return Message("link-unreachable", peer=link.peer.provider_id, reason=error)


def _endpoints_not_called(link: Link) -> Iterator[Message]:
    by_host = {host_of(url): url for url in link.endpoints.values() if not link.allows(url)}
    return (why_not_called(link, url) for url in by_host.values())


def _add_missing_modules(link: Link, findings: LinkFindings) -> None:
    """Add what a peer lacks for its roles. It may push and pull without these, so only lacking all is a problem."""
    for role, wanted in _INTERFACES.items():
        if link.with_role(role, "HUB") and (missing := [each for each in wanted if each not in link.endpoints]):
            is_problem = len(missing) == len(wanted) and not link.hub
            message = Message("ocpi-role-lacks-modules", peer=link.peer.provider_id, role=role, modules=missing)
            (findings.problems if is_problem else findings.advice).append(message)
