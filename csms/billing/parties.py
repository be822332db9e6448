"""The seller's and the buyer's details on an invoice. None is printed without those that the law asks for."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from csms.billing.countries import country_of_vat_id, country_of_zone
from csms.common.errors import Conflict
from csms.common.messages import Message
from csms.db.installation import provider_zone
from csms.db.pool import Db, Row
from csms.tariffs.seller import Seller, seller_of

Details = dict[str, str | None]


class DetailsMissing(Conflict):
    """An invoice cannot be printed until somebody gives a party's details."""

    seller_lacks: list[str]  # as flags
    buyer_lacks: list[str]


def party(row: Mapping[str, Any] | Row) -> dict[str, str | None]:
    """Return a seller's or a peer's details as an invoice stores them. The provider id stands in for a missing name."""
    return {"legal_name": row["legal_name"] or row["provider_id"], "address": row["address"], "vat_id": row["vat_id"]}


def seller_party(seller: Seller) -> dict[str, str | None]:
    """Return a seller's details as an invoice stores them, with how to pay."""
    details = seller._asdict()
    return party(details) | {name: details[name] for name in ("country", "payment_details", "iban", "creditor_id")}


def driver_party(driver: Row) -> dict[str, str | None]:
    """Return a driver's details as an invoice stores them."""
    names = ("address", "country", "vat_id", "reference", "iban", "mandate")
    with_rent = {"with_rent": "yes"} if driver["with_rent"] else {}
    return {"legal_name": driver["legal_name"] or driver["name"]} | {name: driver[name] for name in names} | with_rent


def missing_details(details: Mapping[str, Any] | Row, *, needs_vat_id: bool) -> list[str]:
    """Return the names of the details that a party lacks."""
    return [name for name in ("legal_name", "address", *(["vat_id"] if needs_vat_id else [])) if not details[name]]


def missing_flags(details: Mapping[str, Any] | Row, *, needs_vat_id: bool) -> list[str]:
    """Return the command-line flags that would give a party's missing details."""
    return [f"--{name.replace('_', '-')}" for name in missing_details(details, needs_vat_id=needs_vat_id)]


def seller_country(details: Mapping[str, Any]) -> str | None:
    """Return the country that a seller gave, else that of its VAT id or of its bank account."""
    return details.get("country") or country_of_vat_id(details.get("vat_id")) or (details.get("iban") or "")[:2] or None


def how_to_complete(owner: str | None, flags: list[str]) -> Message:
    """Return the advice on how to give a seller's missing details. The provider has no name as an owner."""
    if owner:
        return Message("invoice-lacks-owner", owner=owner, flags=flags)
    return Message("invoice-lacks-seller", flags=flags)


async def complete_parties(db: Db, invoice: Row, *, has_vat: bool, reverse_charge: bool) -> tuple[Details, Details]:
    """Return the seller and the buyer of an invoice of ours, each with a country. Raises DetailsMissing.

    What they lacked when it was issued is filled in from today's details, once. A driver needs no address.
    """
    stored = invoice["parties"] or {}
    seller, buyer = dict(stored.get("seller") or {}), dict(stored.get("buyer") or {})
    if seller_lacks := _lacks(seller, has_vat or reverse_charge, needs_country=True):
        us = await seller_of(db, invoice["owner_id"])
        seller = _filled_in(seller, seller_party(us) | {"legal_name": us.legal_name}, us.provider_id)
        seller["country"] = seller_country(seller) or country_of_zone((await provider_zone(db)).key)
        seller_lacks = _lacks(seller, has_vat or reverse_charge, needs_country=True)
    buyer_lacks, peer = [], None
    if invoice["peer_id"] and _lacks(buyer, reverse_charge):
        (peer,) = await db.fetch("select * from peers where id = $1", invoice["peer_id"])
        buyer = _filled_in(buyer, party(peer) | {"legal_name": peer["legal_name"]}, peer["provider_id"])
        buyer_lacks = _lacks(buyer, reverse_charge)
    if seller_lacks or buyer_lacks:
        owner = await db.fetchval("select name from owners where id = $1", invoice["owner_id"])
        if peer and not seller_lacks:
            error = DetailsMissing(Message("invoice-lacks-buyer", peer=peer["provider_id"], flags=buyer_lacks))
        else:
            error = DetailsMissing(how_to_complete(owner, seller_lacks))
        error.seller_lacks, error.buyer_lacks = seller_lacks, buyer_lacks
        raise error
    if (parties := stored | {"seller": seller, "buyer": buyer}) != stored:
        fill_in = "update invoices set parties = $2 where id = $1 and parties is not distinct from $3"
        await db.execute(fill_in, invoice["id"], parties, invoice["parties"])
    country = seller_country(seller)
    buyer_country = buyer.get("country") or country_of_vat_id(buyer.get("vat_id")) or country
    return seller | {"country": country}, buyer | {"country": buyer_country}


def _lacks(details: Details, needs_vat_id: bool, *, needs_country: bool = False) -> list[str]:
    flags = missing_flags(defaultdict(str, details), needs_vat_id=needs_vat_id)
    lacks_country = needs_country and not seller_country(details) and "--vat-id" not in flags
    return [*flags, "--country"] if lacks_country else flags


def _filled_in(stored: Details, today: Details, provider_id: str) -> Details:
    if stored.get("legal_name") == provider_id and not stored.get("address"):  # it only stood in for a name
        stored = stored | {"legal_name": None}
    return today | {name: value for name, value in stored.items() if value}
