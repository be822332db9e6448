"""A peer's OCPI connection: its parties, its endpoints, and the hosts that we may call."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from csms.accounts.peers import Peer, peer_with_id
from csms.bus import Topic
from csms.db.pool import Db, Pool
from csms.roaming.hosts import host_of
from csms.roaming.ocpi.objects.types import InterfaceRole, Party
from csms.roaming.protocol import PeerUnavailable
from csms.tariffs.seller import PROVIDER

LINKS_CHANGED = Topic[None]("ocpi.links")  # a link was registered, renewed or ended

# The roles that send each module's objects, beside a hub.
SENDING_ROLES = {
    "locations": ("CPO", "NAP"),
    "tariffs": ("CPO", "NAP"),
    "sessions": ("CPO",),
    "cdrs": ("CPO",),
    "tokens": ("EMSP", "OTHER"),
    "commands": ("EMSP", "OTHER"),
}

_OWN_PARTY = f"select o.country, i.party_id from installation i, owners o where o.id = {PROVIDER}"


@dataclass(frozen=True, slots=True)
class Link:
    """One connection, which may carry several parties."""

    peer: Peer
    us: Party
    registered: bool
    parties: Mapping[Party, frozenset[str]]  # the roles of each
    endpoints: Mapping[str, str]  # by module and interface, such as "cdrs RECEIVER"
    hosts: frozenset[str]
    plain_token: bool
    invitation: bytes | None = None  # the fingerprint of a token A that is yet to be used
    elsewhere: frozenset[Party] = frozenset()  # for a hub: the parties that have a link of their own with us

    @property
    def hub(self) -> Party | None:
        """The hub, if the link leads to one."""
        return next(iter(self.with_role("HUB")), None)

    def with_role(self, *roles: str) -> list[Party]:
        """Return its parties that have any of these roles."""
        return [party for party, held in self.parties.items() if held.intersection(roles)]

    def sending(self, module: str) -> "Link":
        """Return it with only the parties that send a module's objects. A party's other role may have another link."""
        senders = self.with_role("HUB", *SENDING_ROLES[module])
        return replace(self, parties={party: self.parties[party] for party in senders})

    def endpoint(self, module: str, interface: InterfaceRole) -> str | None:
        """Return the peer's URL for one side of a module, if it has that."""
        return self.endpoints.get(f"{module} {interface}")

    def speaks_for(self, party: Party) -> bool:
        """Say whether a party's objects may come over this link. A hub need not list those behind it."""
        return party != self.us and (party in self.parties or (self.hub is not None and party not in self.elsewhere))

    def is_from(self, sender: Party | None, party: Party) -> bool:
        """Say whether a message with this sender in its routing headers may act for a party."""
        return self.speaks_for(party) and sender in (None, party)

    def allows(self, url: str) -> bool:
        """Say whether a URL that the peer has supplied may be called."""
        return host_of(url) in self.hosts


async def own_party(db: Db) -> Party | None:
    """Return our country code and party id, once both are set."""
    (row,) = await db.fetch(_OWN_PARTY)
    return Party(*row) if all(row) else None


async def link_of(db: Db, peer: Peer) -> Link:
    """Return an OCPI peer's link, registered or not."""
    # In a hub's list, a party counts once it has connected, and only in a role for which it has no link of its own.
    row = await db.fetchrow(
        f"""select l.*, us.*,
                array(select array[country_code, party_id, role] from ocpi_parties p where peer_id = l.peer_id
                      and (status is null or status in ('CONNECTED', 'OFFLINE') and not exists (
                          select from ocpi_parties where status is null
                          and (country_code, party_id, role) = (p.country_code, p.party_id, p.role)))
                      order by status is not null, 1) as parties,
                array(select array[country_code, party_id] from ocpi_parties
                      where peer_id <> l.peer_id and status is null
                      and exists (select from ocpi_parties where peer_id = l.peer_id and role = 'HUB')) as elsewhere
            from ocpi_links l, ({_OWN_PARTY}) us where l.peer_id = $1""",
        peer.id,
    )
    if row is None:
        raise PeerUnavailable("peer-not-joined", peer=peer.provider_id)
    parties: dict[Party, frozenset[str]] = {}
    for country_code, party_id, role in row["parties"]:
        party = Party(country_code, party_id)
        parties[party] = parties.get(party, frozenset()) | {role}
    us, registered = Party(row["country"], row["party_id"]), row["registered_at"] is not None
    parties.pop(us, None)  # a hub may list us too
    hosts, elsewhere = frozenset(row["hosts"]), frozenset(Party(*each) for each in row["elsewhere"])
    return Link(
        peer, us, registered, parties, row["endpoints"], hosts, row["plain_token"], row["invitation"], elsewhere
    )


async def registered_links(db: Db) -> list[Link]:
    """Return every registered link, those of suspended peers included."""
    rows = await db.fetch("select peer_id from ocpi_links where registered_at is not null order by 1")
    return [await link_of(db, await peer_with_id(db, peer_id)) for (peer_id,) in rows]


async def current_link(pool: Pool, peer_id: int) -> Link | None:
    """Return a peer's link as it is now, unless it has ended or the peer is removed."""
    async with pool.acquire() as db, db.transaction(isolation="repeatable_read", readonly=True):
        if not await db.fetchval("select registered_at from ocpi_links where peer_id = $1", peer_id):
            return None
        return await link_of(db, await peer_with_id(db, peer_id))
