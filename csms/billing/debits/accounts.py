"""Reading what an owner's drivers owe, with their mandates and earlier debits."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import date

from csms.accounts.ledger import LedgerAccount, balance_sql
from csms.billing.debits import sepa
from csms.billing.debits.planning import CollectionTerms, DebtorAccount, OpenInvoice, PlannedDebit, plan_debits
from csms.billing.debits.returns import EarlierDebit, suspension
from csms.billing.debits.settling import PENDING_DEBIT_SQL
from csms.billing.rent.invoices import WITH_RENT_SQL
from csms.db.pool import Db, Row
from csms.tariffs.seller import seller_of

# Both are in euros, and of the driver `d`.
_BALANCE_SQL = f"""(select coalesce({balance_sql(LedgerAccount.DRIVER_RECEIVABLE)}, 0) from ledger_entries
                   where driver_id = d.id and currency = 'EUR')"""
_PENDING_SQL = "(select coalesce(sum(amount), 0) from debits where driver_id = d.id and state = 'pending')"


async def debtor_accounts(db: Db, owner_id: int, driver_id: int | None = None) -> list[DebtorAccount]:
    """Return those of an owner's payers, or just the one, who owe on an invoice. Visitors pay by card."""
    invoices = defaultdict(list)
    for key, *invoice in await db.fetch(
        f"""select driver_id, id, invoiceid, payment_reference, currency, due_on, owed, {PENDING_DEBIT_SQL},
                   {WITH_RENT_SQL}
            from invoices i where owner_id = $1 and owed > 0 and due_on is not null
            and driver_id between coalesce($2::bigint, 0) and coalesce($2, 9e18::bigint) order by id""",
        owner_id,
        driver_id,
    ):
        invoices[key].append(OpenInvoice(*invoice))
    earlier = await _earlier_debits(db, [*invoices])
    drivers = await db.fetch(
        f"""select id, name, address, country, iban, bic, mandate, mandate_date,
                   case when mandate is null then 0 else {_BALANCE_SQL} end as balance, {_PENDING_SQL} as pending
            from drivers d where id = any($1) and kind <> 'visitors' order by lower(name)""",
        [*invoices],
    )
    return [DebtorAccount(**row, invoices=invoices[row["id"]], earlier=earlier[row["id"]]) for row in drivers]


async def debits_to_come(db: Db, owner_id: int, today: date, driver_id: int | None = None) -> dict[int, PlannedDebit]:
    """Return what an owner's next file would collect, by the invoice's id."""
    seller = await seller_of(db, owner_id)
    if not (seller.iban and seller.creditor_id and sepa.is_in_sepa(seller.iban)):
        return {}
    terms = CollectionTerms(seller.iban, seller.creditor_id, today)
    plan = (each for debtor in await debtor_accounts(db, owner_id, driver_id) for each in plan_debits(debtor, terms))
    return {each.invoice.id: each for each in plan if isinstance(each, PlannedDebit)}


async def with_suspended_mandate(db: Db, drivers: Mapping[int, Row]) -> set[int]:
    """Return those of these drivers, by their ids, from whom nothing is collected since a debit came back."""
    earlier = await _earlier_debits(db, [key for key, driver in drivers.items() if driver["mandate"]])
    return {key for key, debits in earlier.items() if suspension(debits, drivers[key]["iban"], drivers[key]["mandate"])}


async def _earlier_debits(db: Db, driver_ids: list[int]) -> dict[int, list[EarlierDebit]]:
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
