"""Peers as the operator writes and reads them."""

from decimal import Decimal
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, SecretStr

from csms.accounts.peers import PeerState
from csms.common.errors import Conflict
from csms.db.pool import Db, unless_taken
from csms.db.secrets.hashing import STRONG_LENGTH
from csms.operations.context import Context
from csms.operations.declare import Input, Output
from csms.operations.fields import DecimalComma, Money, Names, Text
from csms.tariffs.simple_tariffs import TypedVat
from ispcp import secure_url, valid_provider_id


def _fits_a_header(key: SecretStr) -> SecretStr:
    text = key.get_secret_value()
    if not STRONG_LENGTH <= len(text) <= 255 or not all("!" <= character <= "~" for character in text):
        raise ValueError(f"use {STRONG_LENGTH} to 255 ASCII characters without spaces, as from: openssl rand -hex 24")
    return key


def _page_address(url: str) -> str:
    if url:
        secure_url(url)
    return url


PeerKey = Annotated[SecretStr, AfterValidator(_fits_a_header)]
PeerUrl = Annotated[Text, AfterValidator(secure_url)]
ProviderId = Annotated[str, AfterValidator(valid_provider_id)]
Invoicing = Literal["at-once", "daily", "monthly"]
_Limit = Annotated[Decimal, Field(ge=0, lt=10**12, decimal_places=3), DecimalComma]
_Unset = Literal[""]


class OnePeer(Input):
    id: ProviderId = Field(description="The peer's provider id.")


class PeerTerms(Input):
    """Each is a column."""

    trust_priority: bool | None = Field(None, description="Honour the emergency levels that it gives its drivers.")
    priority_authority: bool | None = Field(None, description="Ask it for the emergency level of whoever charges here.")
    driver_page: Annotated[Text, AfterValidator(_page_address)] | None = Field(
        None, description="Where its drivers are sent when they scan one of our chargers."
    )
    allow_offline: bool | None = Field(None, description="While it is silent, admit whom it accepted this week.")
    offline_cap: _Limit | None = Field(None, description="What it may bill in 30 days with no authid; 100 at first.")
    credit_limit: _Limit | _Unset | None = Field(None, description="Refuse its drivers while it owes this much.")
    invoicing: Invoicing | None = Field(None, description="When we invoice it; at-once at first.")
    payment_days: int | None = Field(None, ge=0, le=365, description="Until our invoices are due; 30 at first.")
    reverse_charge: bool | None = Field(None, description="Bill it without VAT, which it accounts for itself.")
    resale_vat: TypedVat | _Unset | None = Field(
        None, description="Bill our drivers its net amounts with this VAT, instead of its gross amounts."
    )
    legal_name: Text | None = Field(None, description="Its name on our invoices.")
    address: Text | None = Field(None, description="Its address, with commas between the lines.")
    vat_id: Text | None = Field(None, description="Its VAT id.")


class PeerOptions(PeerTerms, OnePeer):
    card_prefix: Names | None = Field(
        None, description="Ask it about unknown plain card numbers that begin so. May be repeated."
    )


class NewPeer(PeerOptions):
    url: PeerUrl = Field(description="Its ISPCP address.")
    send_key: PeerKey = Field(description="The key that we send to it.")
    accept_key: PeerKey = Field(description="The key that it sends to us.")


class PeerChanges(PeerOptions):
    url: PeerUrl | None = Field(None, description="Its new ISPCP address. Cards with the old one keep working.")
    send_key: PeerKey | None = Field(None, description="The key that we send to it.")
    accept_key: PeerKey | None = Field(None, description="Its new key. The old one works until this is first used.")
    no_overlap: bool = Field(False, description="With --accept-key: refuse its old keys at once.")


class PeerView(Output):
    id: str
    url: str
    state: PeerState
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
    if provider_id.lower() == ctx.services.provider_id.lower():
        raise Conflict(f"{provider_id} is our own provider id")
    with unless_taken(f"there is already a peer {provider_id}"):
        peer_id: int = await ctx.db.fetchval(
            "insert into peers (provider_id, state) values ($1, $2) returning id", provider_id, state
        )
    await set_peer_url(ctx, peer_id, url)
    return peer_id


async def set_peer_url(ctx: Context, peer_id: int, url: str) -> None:
    if url == ctx.services.addresses.ispcp_url:
        raise Conflict(f"{url} is our own address")
    await ctx.db.execute("delete from peer_urls where peer_id = $1 and url = $2", peer_id, url)
    await ctx.db.execute("update peer_urls set current = false where peer_id = $1", peer_id)
    with unless_taken(f"{url} belongs to another peer"):
        await ctx.db.execute("insert into peer_urls (url, peer_id, current) values ($1, $2, true)", url, peer_id)


async def peer_views(db: Db, only: int | None) -> list[PeerView]:
    rows = await db.fetch(
        """select p.*, u.url, array(select url from peer_urls where peer_id = p.id and not current order by 1)
                              as former_urls
           from peers p join peer_urls u on u.peer_id = p.id and u.current
           where p.id = coalesce($1, p.id) order by lower(p.provider_id)""",
        only,
    )
    return [PeerView(**{**row, "id": row["provider_id"]}) for row in rows]
