"""Who the seller and the buyer are on paper. No invoice or statement is printed without what the law asks of it."""

from collections.abc import Mapping
from typing import Any

from csms.common.errors import Conflict
from csms.db.pool import Db, Row

Party = dict[str, str | None]


def party(row: Row) -> Party:
    """From our own row or a peer's. The provider id stands in for a missing name."""
    return {"legal_name": row["legal_name"] or row["provider_id"], "address": row["address"], "vat_id": row["vat_id"]}


def missing_flags(details: Mapping[str, Any] | Row, *, needs_vat_id: bool) -> str:
    """The flags that would give a party's missing details; empty if it has them all."""
    needed = ["legal_name", "address", *(["vat_id"] if needs_vat_id else [])]
    return " ".join(f"--{name.replace('_', '-')}" for name in needed if not details[name])


async def require_our_details(db: Db, paper: str, *, has_vat: bool) -> None:
    (us,) = await db.fetch("select * from installation")
    if flags := missing_flags(us, needs_vat_id=has_vat):
        raise Conflict(f"{paper} must say who we are; first run csms provider set with {flags}")


async def complete_parties(db: Db, invoice_id: int) -> None:
    """Fill in the details that an invoice of ours lacked when it was issued, or refuse if they are still missing."""
    (invoice,) = await db.fetch(
        """select parties, peer_id, bool_or(b.vat <> 0) as has_vat, bool_or(b.document ? 'reverse_charge') as reversed
           from invoices i join (select * from invoice_bills where invoice_id = $1) its on i.id = its.invoice_id
           join (select id, vat, document from bills) b on b.id = its.bill_id group by i.id""",
        invoice_id,
    )
    (us,) = await db.fetch("select * from installation")
    (peer,) = await db.fetch("select * from peers where id = $1", invoice["peer_id"])
    parties = {side: dict(details) for side, details in (invoice["parties"] or {}).items()}
    for side, row, command, needs_vat_id in (
        ("seller", us, "provider set", invoice["has_vat"] or invoice["reversed"]),
        ("buyer", peer, f"peer set {peer['provider_id']}", invoice["reversed"]),
    ):
        details = parties.setdefault(side, party(row))
        if details["legal_name"] == row["provider_id"] and not details["address"]:
            details["legal_name"] = None
        if missing_flags(details, needs_vat_id=needs_vat_id):
            details |= {name: row.get(name) for name, value in details.items() if not value}
        if flags := missing_flags(details, needs_vat_id=needs_vat_id):
            raise Conflict(f"an invoice must name its {side} in full; first run csms {command} with {flags}")
    if parties != invoice["parties"]:
        await db.execute("update invoices set parties = $2 where id = $1", invoice_id, parties)
