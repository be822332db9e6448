"""A peer's settings as the operator writes and reads them, and storing its id and address."""

from datetime import datetime
from decimal import Decimal
from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field, SecretStr

from csms.accounts.inserts import insert_rows
from csms.accounts.peers import PeerState
from csms.common.errors import BadValue, Conflict
from csms.common.messages import Message
from csms.common.values import secure_url, valid_provider_id
from csms.db.pool import Db, unless_taken
from csms.db.secrets.hashing import STRONG_LENGTH
from csms.operations.changes import Changes
from csms.operations.declare import Context, Input, Output
from csms.operations.fields import DecimalComma, Money, Names, Text
from csms.tariffs.date_fields import checked_by
from csms.tariffs.simple_tariffs import TypedVat


def _fits_a_header(key: SecretStr) -> SecretStr:
    text = key.get_secret_value()
    if not STRONG_LENGTH <= len(text) <= 255 or not all("!" <= character <= "~" for character in text):
        raise BadValue("bad-peer-key", min_length=STRONG_LENGTH)
    return key


PeerKey = Annotated[SecretStr, AfterValidator(_fits_a_header)]
PeerUrl = Annotated[Text, AfterValidator(secure_url)]
ProviderId = Annotated[str, AfterValidator(valid_provider_id)]
Invoicing = Literal["at-once", "daily", "monthly"]
_Limit = Annotated[Decimal, Field(ge=0, lt=10**12, decimal_places=3), DecimalComma]
_Unset = Literal[""]


class OnePeer(Input):
    """A peer, by its provider id."""

    id: ProviderId = Field(description="The peer's provider id.")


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
        None, description="Ask this peer about unknown card numbers that begin like this."
    )


class NewPeer(PeerOptions):
    """A provider to roam with, and the two keys of the link."""

    url: PeerUrl = Field(description="Its ISPCP address.")
    send_key: PeerKey = Field(description="The key that we send to it.")
    accept_key: PeerKey = Field(description="The key that it sends to us.")


class PeerChanges(Changes, PeerOptions):
    """Changes to a peer. What is left out stays as it is."""

    when_empty: ClassVar = {"offline_cap": 100, "invoicing": "at-once", "payment_days": 30}

    url: PeerUrl | None = Field(None, description="Its new ISPCP address. Cards with the old one keep working.")
    send_key: PeerKey | None = Field(None, description="The key that we send to it.")
    accept_key: PeerKey | None = Field(
        None, description="The new key that it sends to us. The old one works until the new one is first used."
    )
    no_overlap: bool = Field(False, description="With --accept-key: refuse its old keys at once.")


class PeerView(Output):
    """A peer and its settings. Its keys are never shown."""

    id: str
    url: str
    state: PeerState
    invited_until: datetime | None = Field(description="When its invitation expires, if it has not joined yet.")
    checked_at: datetime | None = Field(description="When we last checked the link.")
    link_works: bool | None = Field(description="Whether the link worked at that check.")
    former_urls: list[str]
    trust_priority: bool
    priority_authority: bool
    card_prefixes: list[str]
    driver_page: str | None
    allow_offline: bool
    offline_cap: Money
    credit_limit: Money | None
    invoicing: Invoicing
    payment_days: int
    reverse_charge: bool
    resale_vat: Money | None
    legal_name: str | None
    address: str | None
    vat_id: str | None


async def insert_peer(ctx: Context, provider_id: str, url: str, state: PeerState) -> int:
    """Add a peer, and return its database id."""
    if provider_id.lower() == ctx.services.provider_id.lower():
        raise Conflict("peer-id-is-ours", peer=provider_id)
    with unless_taken(Message("peer-exists", peer=provider_id)):
        (peer_id,) = await insert_rows(ctx.db, "peers", [{"provider_id": provider_id, "state": state}])
    await set_peer_url(ctx, peer_id, url)
    return peer_id


async def set_peer_url(ctx: Context, peer_id: int, url: str) -> None:
    """Give a peer a new address. Its former ones still select it, since old cards hold them."""
    if url == ctx.services.addresses.ispcp_url:
        raise Conflict("peer-url-is-ours", url=url, field="url")
    await ctx.db.execute("delete from peer_urls where peer_id = $1 and url = $2", peer_id, url)
    await ctx.db.execute("update peer_urls set current = false where peer_id = $1", peer_id)
    with unless_taken(Message("peer-url-taken", url=url)):
        await ctx.db.execute("insert into peer_urls (url, peer_id, current) values ($1, $2, true)", url, peer_id)


async def peer_views(db: Db, only: int | None) -> list[PeerView]:
    """Return one peer, or with None all of them."""
    rows = await db.fetch(
        """select p.*, u.url, array(select url from peer_urls where peer_id = p.id and not current order by 1)
                              as former_urls,
                  (select max(expires_at) from peer_keys where peer_id = p.id and p.state = 'invited') as invited_until
           from peers p join peer_urls u on u.peer_id = p.id and u.current
           where p.id = coalesce($1, p.id) order by lower(p.provider_id)""",
        only,
    )
    return [PeerView(**{**row, "id": row["provider_id"]}) for row in rows]
