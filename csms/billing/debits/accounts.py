"""Reading what an owner's drivers owe, with their mandates and earlier debits."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from csms.accounts.ledger import LedgerAccount, balance_sql
from csms.billing.debits import sepa
from csms.billing.debits.planning import (
    CollectionTerms,
    DebtorAccount,
    OpenInvoice,
    PlannedDebit,
    mandate_problem,
    plan_debits,
)
from csms.billing.debits.returns import EarlierDebit
from csms.billing.debits.settling import PENDING_DEBIT_SQL
from csms.billing.rent.invoices import WITH_RENT_SQL
from csms.db.pool import Db
from csms.tariffs.seller import Seller, seller_of

# Both are in euros, and of the driver `d`.
_BALANCE_SQL = f"""(select coalesce({balance_sql(LedgerAccount.DRIVER_RECEIVABLE)}, 0) from ledger_entries
                   where driver_id = d.id and currency = 'EUR')"""
_PENDING_SQL = "(select coalesce(sum(amount), 0) from debits where driver_id = d.id and state = 'pending')"
# As `InvoiceContent.payment` decides it.
_ANNOUNCED_SQL = """case when parties->'seller'->>'creditor_id' is not null
                          and not exists (select from reminders where invoice_id = i.id)
                    then parties->'buyer'->>'mandate' end"""


class DebitNotice(NamedTuple):
    """What a driver is told of a debit beforehand."""

    amount: Decimal
    collect_on: date
    iban: str | None
    mandate: str | None
    creditor_id: str


async def debtor_accounts(db: Db, owner_id: int, driver_id: int | None = None) -> list[DebtorAccount]:
    """Return those of an owner's payers, or just the one, who owe on an invoice. Visitors pay by card."""
    invoices = defaultdict(list)
    for key, *invoice in await db.fetch(
        f"""select driver_id, id, invoiceid, payment_reference, currency, due_on, owed, {PENDING_DEBIT_SQL},
                   (issued_at at time zone provider_zone())::date,
                   (select (made_at at time zone provider_zone())::date from invoice_documents where invoice_id = i.id),
                   {_ANNOUNCED_SQL}, {WITH_RENT_SQL}
            from invoices i where owner_id = $1 and owed > 0 and due_on is not null
            and driver_id between coalesce($2::bigint, 0) and coalesce($2, 9e18::bigint) order by id""",
        owner_id,
        driver_id,
    ):
        invoices[key].append(OpenInvoice(*invoice))
    return [each._replace(invoices=invoices[each.id]) for each in await _accounts(db, [*invoices])]


async def _accounts(db: Db, driver_ids: Sequence[int]) -> list[DebtorAccount]:
    earlier = await _earlier_debits(db, driver_ids)
    drivers = await db.fetch(
        f"""select id, name, legal_name, address, country, iban, bic, mandate, mandate_date,
                   case when mandate is null then 0 else {_BALANCE_SQL} end as balance, {_PENDING_SQL} as pending
            from drivers d where id = any($1) and kind <> 'visitors' order by lower(name)""",
        driver_ids,
    )
    return [DebtorAccount(**row, invoices=[], earlier=earlier[row["id"]]) for row in drivers]


async def debits_to_come(db: Db, owner_id: int, today: date, driver_id: int | None = None) -> dict[int, PlannedDebit]:
    """Return what an owner's next file would collect, by the invoice's id."""
    terms = _usual_terms(await seller_of(db, owner_id), today)
    return await _planned(db, owner_id, terms, driver_id) if terms else {}


async def debit_notices(db: Db, driver_id: int, today: date) -> dict[int, list[DebitNotice]]:
    """Return the debits that a driver must expect, by the invoice's id. Any other invoice needs a transfer."""
    notices = defaultdict(list)
    query = """select invoice_id, amount, collect_on, iban, mandate, f.creditor_id from debits t
               join debit_files f on f.id = t.file_id where driver_id = $1 and state = 'pending' order by t.id"""
    for key, *notice in await db.fetch(query, driver_id):
        notices[key].append(DebitNotice(*notice))
    seller = await seller_of(db, await db.fetchval("select owner_id from drivers where id = $1", driver_id))
    if terms := _usual_terms(seller, today):
        for key, each in (await _planned(db, seller.owner_id, terms._replace(used_elsewhere=True), driver_id)).items():
            account = each.debtor.iban, each.debtor.mandate
            notices[key].append(DebitNotice(each.amount, each.collect_on, *account, terms.creditor_id))
    return notices


async def with_unusable_mandate(db: Db, seller: Seller, driver_ids: Sequence[int], today: date) -> set[int]:
    """Return those of these drivers whose new invoice must ask for a transfer.

    An old mandate may yet be used, and a driver who was asked for a transfer would then pay twice.
    """
    return {
        each.id
        for each in await _accounts(db, driver_ids)
        if mandate_problem(each, CollectionTerms(seller.iban or each.iban or "", "", today, used_elsewhere=True), today)
    }


def _usual_terms(seller: Seller, today: date) -> CollectionTerms | None:
    if seller.iban and seller.creditor_id and sepa.is_in_sepa(seller.iban):
        return CollectionTerms(seller.iban, seller.creditor_id, today)
    return None


async def _planned(db: Db, owner_id: int, terms: CollectionTerms, driver_id: int | None) -> dict[int, PlannedDebit]:
    plan = (each for debtor in await debtor_accounts(db, owner_id, driver_id) for each in plan_debits(debtor, terms))
    return {each.invoice.id: each for each in plan if isinstance(each, PlannedDebit)}


async def _earlier_debits(db: Db, driver_ids: Sequence[int]) -> dict[int, list[EarlierDebit]]:
    earlier = defaultdict(list)
    for key, *debit in await db.fetch(
        """select driver_id, invoice_id, collect_on, iban, mandate, f.creditor_id,
                  (returned_at at time zone provider_zone())::date, reason_code, released
           from debits t join debit_files f on f.id = t.file_id
           where driver_id = any($1) and state <> 'cancelled'
           order by t.id""",
        driver_ids,
    ):
        earlier[key].append(EarlierDebit(*debit))
    return earlier
