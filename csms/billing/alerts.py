"""Alerts about what would make bills or invoices wrong, and that only a person can settle."""

from datetime import datetime

from csms.billing.parties import how_to_complete, missing_flags
from csms.billing.roaming_sessions import unstopped_charges
from csms.common.messages import Message
from csms.db.pool import Db
from csms.events.alert_types import AlertKey, AlertType
from csms.tariffs.ocpi import Tariff
from csms.tariffs.seller import LIABLE_SQL, PROVIDER, Seller, seller_of
from csms.tariffs.versions import version_sql

_FAILED_DOCUMENT = """select invoiceid from documents_to_make join invoices i on i.id = invoice_id
                      where retry_at is not null and seller_lacks = '{}' and buyer_lacks = '{}' order by i.id limit 1"""


async def billing_alerts(db: Db, now: datetime) -> dict[AlertKey, Message]:
    """Return the billing alerts that should be open now."""
    seller = await seller_of(db, PROVIDER)
    found = await _disputes(db) | await _zones(db) | await _tariffs(db, now) | await _details(db, seller)
    if failed := await db.fetchval(_FAILED_DOCUMENT):
        found[AlertType.PDF_FAILS, "provider"] = Message("invoice-pdf-fails", invoice=failed)
    for name, peer in await unstopped_charges(db, now):
        found[AlertType.REFUSED_AT_PEER, f"{name} at {peer}"] = Message("refused-token-charging-at-peer", peer=peer)
    return found


async def _disputes(db: Db) -> dict[AlertKey, Message]:
    found: dict[AlertKey, Message] = {}
    for invoice_id, number, direction, peer in await db.fetch(
        """select i.id, i.invoiceid, i.direction, p.provider_id from invoices i join peers p on p.id = i.peer_id
           where i.state = 'disputed' and i.id in (select invoice_id from disputed_bills)"""
    ):
        side, code = ("to", "peer-disputes-invoice") if direction == "sent" else ("from", "we-dispute-invoice")
        found[AlertType.DISPUTED, f"{number} {side} {peer}"] = Message(code, peer=peer, invoice=invoice_id)
    return found


async def _zones(db: Db) -> dict[AlertKey, Message]:
    rows = await db.fetch(
        "select name, timezone, provider_zone() from sites where has_own_zone is null and timezone <> provider_zone()"
    )
    return {
        (AlertType.ZONE_IN_DOUBT, f"site {name}"): Message("site-zone-differs-from-ours", zone=zone, ours=ours)
        for name, zone, ours in rows
    }


async def _tariffs(db: Db, now: datetime) -> dict[AlertKey, Message]:
    no_zone = await db.fetchval(
        """select timezone is null and provider_zone() ~ 'UTC$'
                  and exists (select from sites where has_own_zone is not true and timezone ~ 'UTC$')
           from installation"""
    )
    found: dict[AlertKey, Message] = {}
    for name, ocpi, is_liable in await db.fetch(
        f"""select t.name, v.ocpi, {LIABLE_SQL} from tariffs t join owners o on o.id = t.owner_id
            join tariff_versions v on v.id = {version_sql("t.id", "$1")}
            where t.id in (select tariff_id from tariff_assignments) order by t.id""",
        now,
    ):
        tariff = Tariff.model_validate(ocpi)
        if is_liable and not tariff.states_vat:
            found[AlertType.VAT_UNKNOWN, f"tariff {name}"] = Message("bills-held-for-tariff-vat")
        if no_zone and any(r.start_time or r.end_time or r.day_of_week for r in tariff.restrictions):
            found[AlertType.ZONE_IN_DOUBT, "provider"] = Message("night-prices-go-by-utc")
    return found


async def _details(db: Db, seller: Seller) -> dict[AlertKey, Message]:
    """Ask for a party's details only once an invoice needs them. Whoever prints a statement is told at that moment."""
    found: dict[AlertKey, Message] = {}
    if await db.fetchval("select exists (select from invoices where direction = 'sent' and peer_id is not null)"):
        has_vat = "select exists (select from bills where peer_id is not null and direction = 'sent' and vat <> 0)"
        if flags := missing_flags(seller._asdict(), needs_vat_id=not seller.vat_id and await db.fetchval(has_vat)):
            found[AlertType.DETAILS_MISSING, "provider"] = Message("invoices-not-printable", flags=flags)
    for owner, flags in await db.fetch(
        """select o.name, d.seller_lacks from owners o,
               lateral (select seller_lacks from documents_to_make where seller_id = o.id and seller_lacks <> '{}'
                        order by '--vat-id' = any(seller_lacks) desc, invoice_id desc limit 1) d
           order by o.name"""
    ):
        advice = how_to_complete(owner, flags) if owner else Message("invoices-not-printable", flags=flags)
        found[AlertType.DETAILS_MISSING, f"owner {owner}" if owner else "provider"] = advice
    for peer, flags in await db.fetch(
        """select distinct on (p.provider_id) p.provider_id, buyer_lacks
           from documents_to_make join invoices i on i.id = invoice_id join peers p on p.id = i.peer_id
           where buyer_lacks <> '{}' order by p.provider_id, cardinality(buyer_lacks) desc"""
    ):
        found[AlertType.DETAILS_MISSING, f"peer {peer}"] = Message("invoice-lacks-buyer", peer=peer, flags=flags)
    return found
