"""Turning a partner's CDR into billing's `Bill`: its token, its authorization, its amounts and our doubts."""

import asyncio
from collections.abc import Collection
from decimal import Decimal
from fractions import Fraction

from csms.billing.bills import CREDITED_SQL
from csms.billing.invoices.running import UninvoicedBill
from csms.billing.model import Bill
from csms.billing.peer_bills.price_check import CLOCK_ALLOWANCE, ROUNDING
from csms.common.money import from_euros, round_money
from csms.db.pool import Db
from csms.roaming.ocpi.emsp.cdrs.checks import Repriced, check_cdr, gross_of
from csms.roaming.ocpi.emsp.cdrs.pricing import is_reservation, valid_tariff
from csms.roaming.ocpi.emsp.locations.index import PARTNER_LOCATIONS
from csms.roaming.ocpi.emsp.tariffs import tariffs_at
from csms.roaming.ocpi.emsp.tokens.identity import own_userid, was_whitelisted
from csms.roaming.ocpi.objects.cdrs import Cdr, CdrLocation
from csms.roaming.ocpi.objects.tariffs import OcpiTariff
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.sync import received
from csms.roaming.ocpi.transport.links import Link
from csms.tariffs.pricing.calculation import CostLine, totals
from csms.tariffs.pricing.rounding import BillLine, rounded_cost


def billid_of(party: Party, cdr_id: str) -> str:
    """Return billing's id for a CDR, whose own id ignores case and is unique only within its party."""
    return f"{cdr_id.upper()}@{_issuer(party)}"


async def as_bill(db: Db, link: Link, cdr: Cdr, taken: Collection[str | None] = ()) -> UninvoicedBill:
    """Return a CDR as billing takes it. The authids that are `taken` go to bills which are not booked yet."""
    userid = await _userid(db, link, cdr)
    lines, doubt = Repriced([], None) if cdr.credit else await _checked(db, link, cdr)
    bill = plain_bill(cdr, userid, lines)
    if not cdr.credit:
        bill = bill.model_copy(update=await _authorization(db, link, cdr, userid, taken))
    return UninvoicedBill(bill, _issuer(cdr.party), _one_line(cdr.invoice_reference_id or "", 100) or None, doubt)


def plain_bill(cdr: Cdr, userid: str, priced: list[CostLine]) -> Bill:
    """Return what a CDR says as a bill. Where it states no amount with VAT, that follows from the `priced` lines."""
    currency, energy_wh = cdr.currency, round(cdr.total_energy * 1000, 3)
    net, gross = round_money(cdr.total_cost.excl_vat, currency), gross_of(cdr, priced)
    if cdr.credit:
        net, gross, energy_wh = 0 - abs(net), 0 - abs(gross), 0 - abs(energy_wh)
    return Bill(
        billid=billid_of(cdr.party, cdr.id),
        userid=userid,
        cpid=_place(cdr.cdr_location),
        start=cdr.start_date_time,
        end=cdr.end_date_time,
        energy_wh=energy_wh,
        currency=currency,
        amount_excl_vat=net,
        amount=gross,
        lines=_lines(priced, currency, net, gross),
        credits=billid_of(cdr.party, cdr.credit_reference_id or "") if cdr.credit else None,
        sessionid=cdr.session_id and billid_of(cdr.party, cdr.session_id),
        reservation=is_reservation(cdr),
    )


async def _userid(db: Db, link: Link, cdr: Cdr) -> str:
    """Return our id of a CDR's token. If a restore has lost its authorization, a person can still accept the bill."""
    token = cdr.cdr_token
    userid = await own_userid(db, link, token, cdr.authorization_reference)
    if token.party != link.us or cdr.auth_method == "WHITELIST" or userid != f"{token.party}*{token.uid}":
        return userid
    return await db.fetchval("select uid from tokens where id = token_of_contract($1)", token.uid) or userid


def _issuer(party: Party) -> str:
    return "-".join(party)  # banks and shells do not pass an asterisk on


def _place(location: CdrLocation) -> str:
    """Name a charger as its driver will remember it: by where it stands, and the id on its label."""
    parts = dict.fromkeys(
        filter(None, (_one_line(part or "", 60) for part in (location.name, location.address, location.city)))
    )
    label = "" if location.evse_id == "#NA" else _one_line(location.evse_id, 48)
    return ", ".join(filter(None, [*parts, label])) or location.id


def _one_line(text: str, length: int) -> str:
    return " ".join("".join(each if each.isprintable() else " " for each in text).split())[:length]


def _lines(priced: list[CostLine], currency: str, net: Decimal, gross: Decimal) -> list[BillLine] | None:
    """Return the lines of our pricing, made to add up to the partner's totals. They carry the rates of VAT."""
    slack, own = from_euros(2 * ROUNDING, currency), totals(priced)
    if abs(Fraction(net) - own.net) > slack and len(rates := {line.vat_percent for line in priced}) == 1:
        (vat,) = rates
        priced = [
            CostLine("ROAMING", Fraction(1), "session", vat, Fraction(net), Fraction(net * (100 + (vat or 0))) / 100)
        ]
    try:
        cost = rounded_cost(priced, currency)
    except ValueError:  # more digits than any bill has
        return None
    if not cost.lines or max(abs(net - cost.net), abs(gross - cost.gross)) > slack:
        return None
    largest = max(cost.lines, key=lambda line: line.amount)
    amounts = {
        "amount_excl_vat": largest.amount_excl_vat + net - cost.net,
        "amount": largest.amount + gross - cost.gross,
    }
    return [line.model_copy(update=amounts) if line is largest else line for line in cost.lines]


async def _checked(db: Db, link: Link, cdr: Cdr) -> Repriced:
    """Check a CDR against what its party has published. Those tariffs also stand in for any that it leaves out."""
    place, began = cdr.cdr_location, cdr.start_date_time
    found = await received(db, PARTNER_LOCATIONS, place.id, peer_id=link.peer.id, party=cdr.party)
    location = found[0].object if found else None
    evses = location.evses if location else []
    by_id = (each for each in evses if each.evse_id and each.evse_id.upper() == place.evse_id.upper())
    evse = location.evse(place.evse_uid) if location and place.evse_uid else next(by_id, None)
    connector = evse and evse.connector(place.connector_id)
    own = {each.id.upper(): each for each in cdr.tariffs or ()}
    named = {each.tariff_id.upper() for each in cdr.charging_periods if each.tariff_id}
    offered = [each.upper() for each in connector.tariff_ids] if connector else []
    known = await tariffs_at(db, link.peer.id, cdr.party, [*offered, *sorted({*own, *named} - {*offered})], began)

    def among(ids: Collection[str], *, published: bool) -> list[OcpiTariff]:
        return [each.tariff for key, each in known.items() if key in ids and (each.was_published or not published)]

    def applies(tariff: OcpiTariff) -> bool:  # unlike one that has ended, or is for drivers who pay at the charger
        return any(valid_tariff([tariff], at) for at in (began, cdr.end_date_time))

    tariffs = [*own.values(), *among(named - own.keys(), published=False)]
    if not tariffs and (usual := valid_tariff(among(offered, published=False), began)):
        tariffs = [usual]
    published = among(named or own, published=True)
    # We keep no history of a connector, so its tariffs count only if it has not changed since.
    if connector and connector.last_updated <= began and (usual := valid_tariff(among(offered, published=True), began)):
        published = [usual, *filter(applies, among(offered, published=True))]
    zone = location.time_zone if location else None
    return await asyncio.to_thread(check_cdr, cdr.changed(tariffs=tariffs), zone, published)


async def _authorization(db: Db, link: Link, cdr: Cdr, userid: str, taken: Collection[str | None]) -> dict[str, object]:
    """Return the fields of a bill that say by what right our driver charged."""
    if cdr.cdr_token.party != link.us:
        return {"offline": True}
    reference, unasked = cdr.authorization_reference, cdr.auth_method == "WHITELIST"
    by_reference = "select authid from authorizations where peer_id = $1 and kind = 'given' and authid = any($2)"
    if reference and (authid := await db.fetchval(by_reference, link.peer.id, [reference, reference.lower()])):
        return {"authid": authid}
    if unasked and await was_whitelisted(db, link, userid, cdr.start_date_time):
        return {"whitelisted": True}
    # Many leave the reference out, or put one of their own. So take the one that we gave for that token at that time.
    nearest = await db.fetchrow(
        f"""select authid, authid = any($6) or exists (
                       select from bills b where b.authorization_id = a.id and not {CREDITED_SQL}
                         and b.document @> jsonb_build_object('reservation', $7::boolean)) as used
            from authorizations a where peer_id = $1 and kind = 'given' and token_key(userid) = token_key($2)
              and created_at between $3 and $4 order by used, abs(extract(epoch from created_at - $5)) limit 1""",
        link.peer.id,
        userid,
        cdr.start_date_time - CLOCK_ALLOWANCE,
        cdr.start_date_time + CLOCK_ALLOWANCE,
        cdr.start_date_time,
        [*filter(None, taken)],
        is_reservation(cdr),
    )
    if nearest and not (unasked and nearest["used"]):
        return {"authid": nearest["authid"]}
    return {"offline": True} if unasked else {"authid": reference}
