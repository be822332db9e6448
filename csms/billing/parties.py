"""The seller's and the buyer's details on an invoice. None is printed without those that the law asks for."""

from collections.abc import Mapping
from typing import Any

from csms.common.errors import Conflict
from csms.db.pool import Db, Row
from csms.tariffs.seller import PROVIDER, Seller, seller_of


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
    return {"legal_name": driver["name"]} | {name: driver[name] for name in names}


def missing_details(details: Mapping[str, Any] | Row, *, needs_vat_id: bool) -> list[str]:
    """Return the names of the details that a party lacks."""
    return [name for name in ("legal_name", "address", *(["vat_id"] if needs_vat_id else [])) if not details[name]]


def missing_flags(details: Mapping[str, Any] | Row, *, needs_vat_id: bool) -> list[str]:
    """Return the command-line flags that would give a party's missing details."""
    return [f"--{name.replace('_', '-')}" for name in missing_details(details, needs_vat_id=needs_vat_id)]


async def complete_parties(db: Db, invoice_id: int) -> None:
    """Fill in the details that an invoice of ours lacked when it was issued, or refuse if they are still missing."""
    (invoice,) = await db.fetch(
        """select parties, peer_id, bool_or(b.vat <> 0) as has_vat, bool_or(b.document ? 'reverse_charge') as reversed
           from invoices i join (select * from invoice_bills where invoice_id = $1) its on i.id = its.invoice_id
           join (select id, vat, document, session_id from bills) b on b.id = its.bill_id group by i.id""",
        invoice_id,
    )
    us = (await seller_of(db, PROVIDER))._asdict()
    (peer,) = await db.fetch("select * from peers where id = $1", invoice["peer_id"])
    parties = {side: dict(details) for side, details in (invoice["parties"] or {}).items()}
    for side, row, code, needs_vat_id in (
        ("seller", us, "invoice-lacks-seller", invoice["has_vat"] or invoice["reversed"]),
        ("buyer", peer, "invoice-lacks-buyer", invoice["reversed"]),
    ):
        details = parties.setdefault(side, party(row))
        if details["legal_name"] == row["provider_id"] and not details["address"]:
            details["legal_name"] = None
        if missing_flags(details, needs_vat_id=needs_vat_id):
            details |= {name: row.get(name) for name, value in details.items() if not value}
        if flags := missing_flags(details, needs_vat_id=needs_vat_id):
            raise Conflict(code, peer=peer["provider_id"], flags=flags)
    if parties != invoice["parties"]:
        await db.execute("update invoices set parties = $2 where id = $1", invoice_id, parties)
