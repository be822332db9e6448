"""Storing what a registration has agreed, and undoing it."""

from collections.abc import Sequence
from datetime import datetime

from csms.common.errors import Conflict
from csms.common.text import printable
from csms.db.pool import Connection, Db
from csms.fleet.topics import FLEET_CHANGED
from csms.roaming.ocpi.objects.credentials import CredentialsRole, OcpiCredentials
from csms.roaming.ocpi.objects.types import BusinessDetails, Party
from csms.roaming.ocpi.transport.links import LINKS_CHANGED, Link, own_party
from csms.services import Services
from csms.tariffs.seller import PROVIDER, seller_of


async def require_own_party(db: Db) -> Party:
    """Return our party, without which there can be no link."""
    if party := await own_party(db):
        return party
    raise Conflict("ocpi-no-own-party")


async def our_credentials(services: Services, token: str) -> OcpiCredentials:
    """Return who we are, with the token that a peer is to send."""
    us, seller = await require_own_party(services.pool), await seller_of(services.pool, PROVIDER)
    name = await services.pool.fetchval("select name from installation") or seller.legal_name or services.provider_id
    details = BusinessDetails(name=name[:100])
    roles = [CredentialsRole(role=role, business_details=details, **us._asdict()) for role in ("CPO", "EMSP")]
    return OcpiCredentials(token=token, url=services.addresses.versions_url, roles=roles)


async def store_link(db: Db, link: Link, now: datetime) -> None:
    """Store a link as registered, with its address, its endpoints and our token for it."""
    await db.execute(
        """update ocpi_links set registered_at = coalesce(registered_at, $2), url = $3, hosts = $4, endpoints = $5,
                                 plain_token = $6 where peer_id = $1""",
        *(link.peer.id, now, link.peer.url, sorted(link.hosts), link.endpoints, link.plain_token),
    )
    state = "case state when 'suspended' then state else 'active' end"
    await db.execute(f"update peers set send_key = $2, state = {state} where id = $1", link.peer.id, link.peer.send_key)


async def store_parties(db: Connection, link: Link, roles: Sequence[CredentialsRole]) -> None:
    """Replace the parties that a peer names in its credentials. Raises `Conflict` for one that is not its to name."""
    peer_id, us = link.peer.id, await require_own_party(db)
    if any(each.party == us for each in roles):
        raise Conflict("ocpi-party-is-ours", party=str(us))
    names = {(*each.party, each.role): each.business_details and each.business_details.name for each in roles}
    columns = [[*column] for column in zip(*names, strict=True)]
    await db.execute("lock table ocpi_parties in share row exclusive mode")  # two may claim one party at once
    for country_code, party_id in await db.fetch(
        """select country_code, party_id from ocpi_parties where peer_id <> $1 and status is null
           and (country_code, party_id, role) in (select * from unnest($2::text[], $3::text[], $4::text[])) limit 1""",
        *(peer_id, *columns),
    ):
        raise Conflict("ocpi-party-taken", party=str(Party(country_code, party_id)))
    is_hub = any(each.role == "HUB" for each in roles)
    await db.execute("delete from ocpi_parties where peer_id = $1 and (status is null or not $2)", peer_id, is_hub)
    await db.execute(
        """insert into ocpi_parties (peer_id, country_code, party_id, role, name)
           select $1, * from unnest($2::text[], $3::text[], $4::text[], $5::text[])
           on conflict (peer_id, country_code, party_id, role) do update set name = excluded.name, status = null""",
        *(peer_id, *columns, [printable(name)[:100] if name else None for name in names.values()]),
    )


async def keep_only_key(db: Db, peer_id: int, fingerprint: bytes) -> None:
    """End every other token that a peer could send, its invitation included."""
    await db.execute("delete from peer_keys where peer_id = $1 and fingerprint <> $2", peer_id, fingerprint)
    await db.execute("update ocpi_links set invitation = null where peer_id = $1", peer_id)


async def end_link(db: Connection, peer_id: int) -> None:
    """Forget a link's tokens, endpoints and parties. The peer stays, with its terms, its history and what is owed."""
    emptied = "registered_at = null, invitation = null, endpoints = '{}'"
    await db.execute(f"update ocpi_links set {emptied} where peer_id = $1", peer_id)
    for table in ("peer_keys", "ocpi_parties"):
        await db.execute(f"delete from {table} where peer_id = $1", peer_id)
    emptied = "send_key = '', checked_at = null, link_works = null"
    await db.execute(f"update peers set state = 'unregistered', {emptied} where id = $1", peer_id)


def announce_change(services: Services) -> None:
    """Tell the other parts that a link has changed, once that has committed."""
    services.bus.publish(LINKS_CHANGED, None)
    services.bus.publish(FLEET_CHANGED, None)  # who may charge has changed
