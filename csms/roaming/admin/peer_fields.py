"""A peer's settings as the operator writes and reads them, and storing its id and address."""

from datetime import datetime
from decimal import Decimal
from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field, SecretStr

from csms.accounts.inserts import insert_rows
from csms.accounts.peers import PEER_URL_SQL, Peer, PeerState
from csms.common.errors import BadValue, Conflict
from csms.common.messages import Message
from csms.common.values import secure_url, valid_provider_id
from csms.db.pool import Db, unless_taken
from csms.db.secrets.hashing import STRONG_LENGTH
from csms.operations.changes import Changes
from csms.operations.declare import Context, Input, Output
from csms.operations.fields import DecimalComma, Money, Names, Text
from csms.roaming.hosts import host_of
from csms.tariffs.date_fields import checked_by
from csms.tariffs.simple_tariffs import TypedVat


def _fits_a_header(key: SecretStr) -> SecretStr:
    text = key.get_secret_value()
    if not STRONG_LENGTH <= len(text) <= 255 or not all("!" <= character <= "~" for character in text):
        raise BadValue("bad-peer-key", min_length=STRONG_LENGTH)
    return key


def _secure_as_given(url: str) -> str:
    """Check an address, and keep its spelling. OCPI's are called as they are, with or without a final slash."""
    if not host_of(secure_url(url)):
        raise BadValue("must-be-web-address")
    return url


def _host_and_port(text: str) -> str:
    if "*" in text or " " in text or not (host := host_of(text if "://" in text else f"https://{text}")):
        raise BadValue("bad-peer-host")
    return host


PeerKey = Annotated[SecretStr, AfterValidator(_fits_a_header)]
PeerUrl = Annotated[Text, AfterValidator(_secure_as_given)]
ProtocolName = Literal["ispcp", "ocpi"]
ProviderId = Annotated[str, AfterValidator(valid_provider_id)]
Invoicing = Literal["at-once", "daily", "monthly"]
_Limit = Annotated[Decimal, Field(ge=0, lt=10**12, decimal_places=3), DecimalComma]
_Unset = Literal[""]
# The fields that only one protocol has. OCPI exchanges its own keys, and knows no priority and no code on a charger.
_ISPCP_FIELDS = ("send_key", "accept_key", "no_overlap", "trust_priority", "priority_authority", "driver_page")
ONLY_FOR: dict[str, ProtocolName] = {
    **dict.fromkeys(_ISPCP_FIELDS, "ispcp"),
    "allowed_host": "ocpi",
    "whitelist": "ocpi",
}


class OnePeer(Input):
    """A peer, by its provider id."""

    id: ProviderId = Field(description="The peer's provider id.")


class AllowedHosts(Input):
    """The hosts to which an OCPI peer's addresses may lead."""

    allowed_host: Annotated[Names, AfterValidator(lambda hosts: [*map(_host_and_port, hosts)])] | None = Field(
        None, description="For OCPI: another host on which the peer may be called, besides that of its address."
    )


class PeerTerms(Input):
    """The settings that are each a column of `peers`."""

    trust_priority: bool | None = Field(
        None, description="Accept the emergency levels that this peer gives its drivers."
    )
    priority_authority: bool | None = Field(
        None, description="Ask this peer for the emergency level of everybody who charges here."
    )
    driver_page: Annotated[Text, checked_by(lambda url: url and secure_url(url))] | None = Field(
        None, description="The page to which its drivers are sent when they scan one of our chargers."
    )
    allow_offline: bool | None = Field(
        None, description="While the peer does not answer, accept the drivers whom it accepted in the last 7 days."
    )
    offline_cap: _Limit | None = Field(
        None, description="The most that it may bill in 30 days for charging that we did not authorize. By default 100."
    )
    whitelist: bool | None = Field(
        None, description="Let an OCPI peer accept our cards without asking us. The offline cap does not limit those."
    )
    credit_limit: _Limit | _Unset | None = Field(None, description="Refuse its drivers while it owes us this much.")
    invoicing: Invoicing | None = Field(None, description="How often we invoice it. By default, after each charge.")
    payment_days: int | None = Field(
        None, ge=0, le=365, description="The days until our invoices are due. By default 30."
    )
    reverse_charge: bool | None = Field(None, description="Bill it without VAT. It then accounts for the VAT itself.")
    resale_vat: TypedVat | _Unset | None = Field(
        None,
        description="Bill our drivers its net amounts plus this VAT percentage. By default they pay its gross amounts.",
    )
    legal_name: Text | None = Field(None, description="Its name on our invoices.")
    address: Text | None = Field(None, description="Its address, with commas between the lines.")
    vat_id: Text | None = Field(None, description="Its VAT id.")


class PeerOptions(PeerTerms, OnePeer):
    """The settings that adding and changing a peer have in common."""

    card_prefix: Names | None = Field(
        None, description="Ask this peer about unknown card numbers that begin like this. With *, about all."
    )


class NewPeer(PeerOptions):
    """A provider to roam with, and the two keys of the link."""

    url: PeerUrl = Field(description="Its ISPCP address.")
    send_key: PeerKey = Field(description="The key that we send to it.")
    accept_key: PeerKey = Field(description="The key that it sends to us.")


class PeerChanges(Changes, AllowedHosts, PeerOptions):
    """Changes to a peer. What is left out stays as it is."""

    when_empty: ClassVar = {"offline_cap": 100, "invoicing": "at-once", "payment_days": 30}

    url: PeerUrl | None = Field(None, description="Its new address. Cards with the old one keep working.")
    send_key: PeerKey | None = Field(None, description="The key that we send to it.")
    accept_key: PeerKey | None = Field(
        None, description="The new key that it sends to us. The old one works until the new one is first used."
    )
    no_overlap: bool = Field(False, description="With --accept-key: refuse its old keys at once.")


class PeerView(Output):
    """A peer and its settings. Its keys are never shown."""

    id: str
    protocol: str
    url: str
    state: PeerState
    invited_until: datetime | None = Field(description="When its invitation expires, if it has not joined yet.")
    checked_at: datetime | None = Field(description="When we last checked the link.")
    link_works: bool | None = Field(description="Whether the link worked at that check.")
    former_urls: list[str]
    parties: list[str] = Field(description="For OCPI: the companies on this link, each with its role.")
    modules: list[str] = Field(description="For OCPI: the interfaces that it offers.")
    allowed_hosts: list[str] = Field(description="For OCPI: the only hosts on which it is called.")
    trust_priority: bool
    priority_authority: bool
    card_prefixes: list[str]
    driver_page: str | None
    allow_offline: bool
    offline_cap: Money
    whitelist: bool
    credit_limit: Money | None
    invoicing: Invoicing
    payment_days: int
    reverse_charge: bool
    resale_vat: Money | None
    legal_name: str | None
    address: str | None
    vat_id: str | None


async def insert_peer(
    ctx: Context, provider_id: str, url: str, state: PeerState, protocol: ProtocolName = "ispcp"
) -> int:
    """Add a peer, and return its database id."""
    if provider_id.lower() == ctx.services.provider_id.lower():
        raise Conflict("peer-id-is-ours", peer=provider_id)
    row = {"provider_id": provider_id, "state": state, "protocol": protocol}
    with unless_taken(Message("peer-exists", peer=provider_id)):
        (peer_id,) = await insert_rows(ctx.db, "peers", [row])
    await set_address(ctx, peer_id, protocol, url)
    return peer_id


def require_protocol(peer: Peer, protocol: ProtocolName, field: str | None = None) -> None:
    """Refuse a command, or one of its fields, for a peer that speaks another protocol."""
    if peer.protocol != protocol:
        names = {"actual": peer.protocol.upper(), "protocol": protocol.upper()}
        raise Conflict("peer-has-other-protocol", peer=peer.provider_id, field=field, **names)


async def hosts_of(ctx: Context, peer_id: int, url: str, others: list[str] | None) -> list[str]:
    """Return an OCPI peer's hosts: that of its address, and the `others`, which by default stay as they are."""
    if url.startswith(ctx.services.addresses.versions_url):
        raise Conflict("peer-url-is-ours", url=url)
    if others is None:
        stored = await ctx.db.fetch("select url, unnest(hosts) from ocpi_links where peer_id = $1", peer_id)
        others = [host for former_url, host in stored if host != host_of(former_url)]
    return sorted({_host_and_port(url), *others})


async def set_address(ctx: Context, peer_id: int, protocol: str, url: str, hosts: list[str] | None = None) -> None:
    """Give a peer a new address, and for OCPI its other hosts."""
    if protocol != "ocpi":
        await _set_ispcp_url(ctx, peer_id, secure_url(url))
        return
    store = """insert into ocpi_links (peer_id, url, hosts) values ($1, $2, $3)
               on conflict (peer_id) do update set url = $2, hosts = $3"""
    await ctx.db.execute(store, peer_id, url, await hosts_of(ctx, peer_id, url, hosts))


async def _set_ispcp_url(ctx: Context, peer_id: int, url: str) -> None:
    """Give a peer a new address. Its former ones still select it, since old cards hold them."""
    if url == ctx.services.addresses.ispcp_url:
        raise Conflict("peer-url-is-ours", url=url, field="url")
    await ctx.db.execute("delete from peer_urls where peer_id = $1 and url = $2", peer_id, url)
    await ctx.db.execute("update peer_urls set current = false where peer_id = $1", peer_id)
    with unless_taken(Message("peer-url-taken", url=url)):
        await ctx.db.execute("insert into peer_urls (url, peer_id, current) values ($1, $2, true)", url, peer_id)


async def peer_views(db: Db, only: int | None) -> list[PeerView]:
    """Return one peer. With None, return all of them, without the clients of hubs."""
    rows = await db.fetch(
        f"""select p.*, {PEER_URL_SQL} as url, coalesce(l.hosts, '{{}}') as allowed_hosts,
                  array(select url from peer_urls where peer_id = p.id and not current order by 1) as former_urls,
                  array(select concat_ws(' ', country_code || '*' || party_id, role, nullif(status, 'CONNECTED'))
                        from ocpi_parties where peer_id = p.id and (status is null or $1::bigint is not null)
                        order by status is not null, 1) as parties,
                  array(select jsonb_object_keys(l.endpoints) order by 1) as modules,
                  (select max(expires_at) from peer_keys
                   where peer_id = p.id and p.state in ('invited', 'unregistered')) as invited_until
           from peers p left join ocpi_links l on l.peer_id = p.id
           where p.id = coalesce($1, p.id) order by lower(p.provider_id)""",
        only,
    )
    return [PeerView(**{**row, "id": row["provider_id"]}) for row in rows]
