"""Finding the other providers that we roam with."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from csms.common.errors import NotFound
from csms.db.pool import Db

PeerState = Literal["invited", "active", "suspended", "unregistered"]
CardClaim = Literal["sent", "prefix", "any"]

# The address of the peer `p`.
PEER_URL_SQL = """coalesce((select url from peer_urls where peer_id = p.id and current),
                           (select url from ocpi_links where peer_id = p.id))"""
ANY_CARD = "*"  # as a prefix: the peer is asked about each card that no other peer claims

_COLUMNS = f"""p.id, p.provider_id, p.protocol, {PEER_URL_SQL} as url, p.state, p.trust_priority, p.allow_offline,
               p.send_key from peers p"""

# The condition that the protocol of the peer `p` carries bills only. Invoices and news of payments go by other ways.
NO_INVOICE_MESSAGES_SQL = "(p.protocol = 'ocpi')"
# The condition that the peer `p` is told that charging without a tariff is free, and waits for a bill all the same.
EXPECTS_EVERY_BILL_SQL = "(p.protocol = 'ocpi')"


@dataclass(frozen=True, slots=True)
class Peer:
    """Another provider that we roam with, as the host of our drivers (CPO) and as the home of its own (eMSP)."""

    id: int
    provider_id: str
    protocol: str
    url: str
    state: PeerState
    trust_priority: bool
    allow_offline: bool
    send_key: str = field(repr=False)  # encrypted


class CardHomes(NamedTuple):
    """The peers that a plain card number may belong to."""

    peers: list[Peer]
    claim: CardClaim  # the strongest that any of them has


def peer_name_sql(peer: str) -> str:
    """Return SQL for what drivers know a peer by, given the alias of its row."""
    return f"coalesce({peer}.legal_name, {peer}.provider_id)"


async def _select(db: Db, condition: str, *values: object) -> list[Peer]:
    rows = await db.fetch(f"select {_COLUMNS} where {condition} order by p.provider_id", *values)
    return [Peer(**row) for row in rows]


async def priority_authorities(db: Db) -> list[Peer]:
    """Return the active peers that we ask about emergency levels."""
    return await _select(db, "p.priority_authority and p.state = 'active'")


async def peer_with_id(db: Db, peer_id: int) -> Peer:
    """Return the peer with this database id."""
    (peer,) = await _select(db, "p.id = $1", peer_id)
    return peer


async def peers_named(db: Db, provider_id: str) -> list[Peer]:
    """Return the peer with this provider id, in a list that is empty if there is none."""
    return await _select(db, "lower(p.provider_id) = lower($1)", provider_id)


async def peers_at(db: Db, url: str) -> list[Peer]:
    """Return the peer that has or had this address, in a list that is empty if there is none."""
    return await _select(db, "p.id = (select peer_id from peer_urls where url = $1)", url)


async def homes_of_card(db: Db, number: str) -> CardHomes:
    """Return the peers that have sent us a card, or have a prefix that it begins with, or else take any card.

    The number and the prefix may have separators between their bytes.
    """
    has_prefix = f"""exists (select from unnest(p.card_prefixes) prefix where prefix <> '{ANY_CARD}'
                             and (starts_with(lower($1), lower(prefix))
                                  or prefix ~* '^[0-9a-f]+([: -][0-9a-f]+)*:?$'
                                     and starts_with(token_key($1), translate(lower(prefix), ': -', ''))))"""
    claim = f"""case when p.state = 'active' and exists (select from partner_tokens t where t.peer_id = p.id
                                                         and token_key(t.key) = token_key($1) and is_card) then 'sent'
                     when {has_prefix} then 'prefix'
                     when p.state = 'active' and '{ANY_CARD}' = any(p.card_prefixes)
                          and token_key($1) ~ '^([0-9a-f]{{2}}){{4,10}}$'
                          and not exists (select from pins where key = token_key($1)) then 'any' end"""
    query = f"select * from (select {claim} as claim, {_COLUMNS}) peers where claim is not null order by provider_id"
    rows = await db.fetch(query, number)
    claims = {claim for claim, *_ in rows}
    best: CardClaim = "sent" if "sent" in claims else "prefix" if "prefix" in claims else "any"
    return CardHomes([Peer(*peer) for claim, *peer in rows if claim != "any" or best == "any"], best)


async def find_peer(db: Db, provider_id: str) -> Peer:
    """Return the peer with this provider id, or raise `NotFound`."""
    for peer in await peers_named(db, provider_id):
        return peer
    raise NotFound("no-such-peer", peer=provider_id)
