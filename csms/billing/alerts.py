"""Alerts about what would make bills or invoices wrong, and that only a person can settle."""

from datetime import datetime

from csms.billing.parties import missing_flags
from csms.billing.roaming_sessions import open_authorizations
from csms.db.pool import Db
from csms.events.conditions import Condition, Key
from csms.tariffs.admin.changes import LIABLE_FOR_VAT_SQL
from csms.tariffs.ocpi import Tariff
from csms.tariffs.versions import version_sql


async def billing_alerts(db: Db, now: datetime) -> dict[Key, str]:
    """The text of each that should be open now."""
    found = await _disputes(db) | await _zones(db) | await _tariffs(db, now) | await _details(db)
    for away in await open_authorizations(db, now, only_unstopped=True):
        found[Condition.REFUSED_AT_PEER, f"authorization {away.id} at {away.peer}"] = (
            f"a refused token may still be charging there; see csms roam list, and ask {away.peer} to stop it"
        )
    return found


async def _disputes(db: Db) -> dict[Key, str]:
    found: dict[Key, str] = {}
    for invoice_id, number, direction, peer in await db.fetch(
        """select i.id, i.invoiceid, i.direction, p.provider_id from invoices i join peers p on p.id = i.peer_id
           where i.state = 'disputed' and i.id in (select invoice_id from disputed_bills)"""
    ):
        side, who = ("to", f"{peer} disputes") if direction == "sent" else ("from", "we dispute")
        found[Condition.DISPUTED, f"{number} {side} {peer}"] = f"{who} it; see csms invoice show {invoice_id}"
    return found


async def _zones(db: Db) -> dict[Key, str]:
    rows = await db.fetch(
        """select name, timezone, provider_zone() from sites
           where has_own_zone is null and timezone <> provider_zone()"""
    )
    return {
        (Condition.ZONE_IN_DOUBT, f"site {name}"): f"its prices and limits go by {own}, and ours is {ours}; "
        f"run csms site set with --timezone '' to take ours, or with --timezone {own} to keep it"
        for name, own, ours in rows
    }


async def _tariffs(db: Db, now: datetime) -> dict[Key, str]:
    (us,) = await db.fetch(
        f"""select {LIABLE_FOR_VAT_SQL} as liable, timezone is null and provider_zone() ~ 'UTC$'
                   and exists (select from sites where has_own_zone is not true and timezone ~ 'UTC$') as no_zone
            from installation"""
    )
    found: dict[Key, str] = {}
    for name, ocpi in await db.fetch(
        f"""select t.name, v.ocpi from tariffs t join tariff_versions v on v.id = {version_sql("t.id", "$1")}
            where t.id in (select tariff_id from tariff_assignments) order by t.id""",
        now,
    ):
        tariff = Tariff.model_validate(ocpi)
        if us["liable"] and not tariff.states_vat:
            text = "we are liable for VAT and it gives none, so its bills are held; run csms tariff set with --vat"
            found[Condition.VAT_UNKNOWN, f"tariff {name}"] = text
        if us["no_zone"] and any(r.start_time or r.end_time or r.day_of_week for r in tariff.restrictions):
            text = "nobody has given a time zone, so night prices go by UTC; run csms provider set with --timezone"
            found[Condition.ZONE_IN_DOUBT, "provider"] = text
    return found


async def _details(db: Db) -> dict[Key, str]:
    """Only once we have invoiced a peer: statements are asked for by a person, who is told then."""
    (us,) = await db.fetch(
        """select *, exists (select from invoices where direction = 'sent') as invoices,
                  case when vat_id is null
                       then exists (select from bills where peer_id is not null and direction = 'sent' and vat <> 0)
                  end as has_vat
           from installation"""
    )
    if us["invoices"] and (flags := missing_flags(us, needs_vat_id=bool(us["has_vat"]))):
        text = f"our invoices to peers cannot be printed; run csms provider set with {flags}"
        return {(Condition.DETAILS_MISSING, "provider"): text}
    return {}
