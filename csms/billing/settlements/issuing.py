"""Issuing settlements. Each takes the bills up to its month that no earlier one has, so each bill is settled once."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from csms.accounts.inserts import insert_rows
from csms.accounts.ledger import LedgerReference, Payer
from csms.accounts.payer_accounts import owner_account
from csms.billing.admin.statements import kwh
from csms.billing.settlements.posting import invoice_owner, post_settlement
from csms.billing.settlements.sums import Charges, SettledBills, add_up
from csms.billing.settlements.views import ChargerRevenue, SettlementDocument, SettlementParty, SiteRevenue
from csms.billing.transaction import AccountingTransaction
from csms.common.errors import Conflict
from csms.common.money import round_money
from csms.db.pool import Db, Row
from csms.fleet.uptime.months import ChargerUptime, chargers_in_use, uptime_in
from csms.tariffs.date_fields import month_after
from csms.tariffs.seller import PROVIDER, Seller, seller_of

# The bills in the books of the owner $1, and those for charging at a site while it was that owner's.
_CONCERNED = f"""(select id, month from bills where owner_id = $1 and owner_id <> {PROVIDER}
                  union select b.id, b.month from sessions s join bills b on b.session_id = s.id
                        where s.owner_id = $1 and s.owner_id <> {PROVIDER}) concerned"""
# Those up to the month $2. A correction keeps the share of the bill that it corrects, and $3 is that of the others.
# $4 is whether the operator deducts the VAT that peers bill.
_UNSETTLED = f"""
    select currency, kind, share, site, charger, array_agg(id) as ids, sum(net) as net, sum(energy_wh) as energy_wh
    from (select b.id, b.currency, b.energy_wh, site.name as site, c.ocpp_id as charger,
                 case when s.owner_id is distinct from $1 then 'away' when b.owner_id = $1 then 'own'
                      else 'collected' end as kind,
                 coalesce(case when $4 then theirs.net else theirs.gross end, b.net) as net,
                 coalesce((select min(share) from bills earlier join settlement_bills on bill_id = earlier.id
                           where earlier.session_id = b.session_id and settlement_bills.owner_id = $1), $3) as share
          from {_CONCERNED} join bills b using (id) left join bills theirs on theirs.id = b.passes_on_id
          left join sessions s on s.id = b.session_id
          left join sites site on site.id = s.site_id left join chargers c on c.id = s.charger_id
          where b.month <= $2
            and not exists (select from settlement_bills where owner_id = $1 and bill_id = b.id)) unsettled
    group by 1, 2, 3, 4, 5"""
# Settlements begin with the first month in which an owner has a bill, or a charger in use.
_FIRST_MONTH = f"""select coalesce((select min(month) from settlements where owner_id = $1), least(
                       (select min(month) from {_CONCERNED}),
                       (select date_trunc('month', min(started_at) at time zone provider_zone())::date
                        from uptime_spans where owner_id = $1)))"""


class _Sides(NamedTuple):
    operator: Seller
    owner: Seller
    terms: Row  # the owner's row


async def months_to_settle(db: Db, owner_id: int, first: date, last: date) -> list[date]:
    """Return the months from `first` to `last` that an owner gets a settlement for."""
    began, months = await db.fetchval(_FIRST_MONTH, owner_id), []
    month = began and max(began, first)
    while month and month <= last:
        months.append(month)
        month = month_after(month)
    return months


async def settle(tx: AccountingTransaction, owner_id: int, first: date, last: date) -> int:
    """Issue an owner's settlements for the months that it is closing, and return how many there are.

    Raises `Conflict` if a side must charge VAT, and its rate is not known.
    """
    (terms,) = await tx.db.fetch("select * from owners where id = $1", owner_id)
    sides = _Sides(await seller_of(tx.db, PROVIDER), await seller_of(tx.db, owner_id), terms)
    return sum([await _settle_month(tx, sides, each) for each in await months_to_settle(tx.db, owner_id, first, last)])


async def _settle_month(tx: AccountingTransaction, sides: _Sides, month: date) -> int:
    owner_id, terms, by_currency = sides.owner.owner_id, sides.terms, defaultdict(list)
    for row in await tx.db.fetch(_UNSETTLED, owner_id, month, terms["share"], sides.operator.liable_for_vat):
        by_currency[row["currency"]].append(row)
    uptimes = await uptime_in(tx.db, month, owner_id=owner_id)
    if terms["fee"] or terms["fee_per_charger"]:
        by_currency.setdefault(terms["fee_currency"], [])
    elif uptimes and not by_currency:  # it has only the uptime to report
        any_currency = "select ocpi->>'currency' from tariff_versions order by id desc limit 1"
        by_currency.update({currency: [] for (currency,) in await tx.db.fetch(any_currency)})
    for currency, bills in sorted(by_currency.items()):
        await _issue(tx, sides, month, currency, bills, uptimes)
    return len(by_currency)


async def _issue(
    tx: AccountingTransaction, sides: _Sides, month: date, currency: str, bills: list[Row], uptimes: list[ChargerUptime]
) -> None:
    (operator, owner, terms), owner_id = sides, sides.owner.owner_id
    in_use, has_fees = await chargers_in_use(tx.db, month, owner_id), currency == terms["fee_currency"]
    fees = terms["fee"] * has_fees, terms["fee_per_charger"] * in_use * has_fees
    charges = Charges(*fees, operator.vat or None, owner.vat or None)
    sums = add_up([SettledBills(row["kind"], row["share"], row["net"]) for row in bills], charges, currency)
    if sums.invoiced_gross and operator.lacks_vat_rate:
        raise Conflict("settlement-needs-operators-vat")
    if sums.collected_gross and owner.lacks_vat_rate:
        raise Conflict("settlement-needs-owners-vat")
    account_id = await owner_account(tx.db, owner_id)
    reference = f"{terms['invoice_prefix']}-{month:%Y%m}-{currency}"
    invoice_id = await invoice_owner(tx, account_id, month, currency, sums, reference)
    at_sites = [row for row in bills if row["kind"] != "away"]
    chargers = _by_charger(at_sites, uptimes, currency)
    shares = {row["share"] for row in at_sites} or {terms["share"]}
    document = SettlementDocument(
        **dict(sums),
        reference=reference,
        kwh=_amounts(at_sites, currency)["kwh"],
        share_percent=shares.pop() if len(shares) == 1 else None,
        chargers_in_use=in_use,
        invoice=await tx.db.fetchval("select invoiceid from invoices where id = $1", invoice_id),
        parties=[_party(operator, operator.provider_id), _party(owner, terms["name"])],
        sites=[
            SiteRevenue(site=site, **_amounts([row for row in at_sites if row["site"] == site], currency))
            for site in dict.fromkeys(each.site for each in chargers)
        ],
        chargers=chargers,
    )
    row = {"owner_id": owner_id, "month": month, "currency": currency, "issued_at": tx.now, "invoice_id": invoice_id}
    row |= {"balance": sums.balance, "document": document.model_dump(mode="json")}
    (key,) = await insert_rows(tx.db, "settlements", [row])
    await tx.db.executemany(
        """insert into settlement_bills (owner_id, settlement_id, share, bill_id)
           select $1, $2, $3, unnest($4::bigint[])""",
        [(owner_id, key, each["share"], each["ids"]) for each in bills],
    )
    in_owners_books = LedgerReference(month, currency, Payer(), settlement_id=key, owner_id=owner_id)
    await post_settlement(tx, account_id, in_owners_books, sums)


def _by_charger(bills: list[Row], uptimes: list[ChargerUptime], currency: str) -> list[ChargerRevenue]:
    percents, found = {(each.site, each.charger): each.uptime_percent for each in uptimes}, defaultdict(list)
    for row in bills:
        found[row["site"], row["charger"]].append(row)
    return [
        ChargerRevenue(site=key[0], charger=key[1], uptime_percent=percents.get(key), **_amounts(found[key], currency))
        for key in sorted({*percents, *found}, key=lambda key: ((key[0] or "").lower(), key[1].lower()))
    ]


def _amounts(bills: Sequence[Row], currency: str) -> dict[str, Decimal]:
    energy_wh, net = (sum((row[name] for row in bills), Decimal(0)) for name in ("energy_wh", "net"))
    return {"kwh": kwh(energy_wh), "revenue": round_money(net, currency)}


def _party(seller: Seller, name: str) -> SettlementParty:
    return SettlementParty(**seller._asdict() | {"legal_name": seller.legal_name or name})
