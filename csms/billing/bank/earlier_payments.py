"""Payments that were typed in, or that a peer reported, before a statement showed them."""

from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal

from csms.accounts.ledger import LedgerAccount
from csms.billing.bank.booking import INTO_ACCOUNT_SQL, StoredEntry
from csms.billing.bank.formats.model import squeezed
from csms.billing.bank.references import is_distinctive, numbers_in
from csms.billing.transaction import AccountingTransaction
from csms.db.pool import Db, Row

_CLOSE_DAYS, _NEAR_DAYS, _FAR_DAYS = 5, 14, 60


async def loose_payments(db: Db, entry: StoredEntry, condition: str, *values: object) -> list[Row]:
    """Return the payments `y` that no entry has, and this one could be, the nearest in time first.

    A set-off or a card payment never passed through the account. The condition's values begin at $5.
    """
    return await db.fetch(
        f"""select y.*, {INTO_ACCOUNT_SQL} as into_account, paid_on, abs(paid_on - $3::date) as days_apart,
                   exists (select from debits where invoice_id = y.invoice_id
                                                and y.id in (payment_id, return_payment_id)) as is_debit
            from payments y, cast(y.paid_at at time zone (select provider_zone()) as date) paid_on
            where y.owner_id = $1 and y.currency = $2 and not y.write_off and y.card_payment_id is null
              and ({condition})
              and y.month >= date_trunc('month', $3::date - {_FAR_DAYS})::date and {INTO_ACCOUNT_SQL} * $4::numeric > 0
              and not exists (select from bank_matches where payment_id = y.id)
              and exists (select from ledger_entries where payment_id = y.id and owner_id = $1
                          and '{LedgerAccount.BANK}' in (debit, credit))
            order by days_apart, y.id limit 1000""",
        entry.owner_id,
        entry.currency,
        entry.day,
        entry.paid,
        *values,
    )


async def of_same_amount(db: Db, entry: StoredEntry) -> list[Row]:
    """Return anybody's loose payments that have an entry's amount, at about its time."""
    return await loose_payments(db, entry, f"{INTO_ACCOUNT_SQL} = $4 and abs(paid_on - $3::date) <= {_NEAR_DAYS}")


async def by_typed_reference(db: Db, entry: StoredEntry) -> list[int]:
    """Return the one payment whose reference is the bank's own, or for a peer the text of the transfer."""
    told = entry.transaction
    found = [
        payment["id"]
        for payment in await of_same_amount(db, entry)
        if is_distinctive(reference := squeezed(payment["reference"]))
        if reference == squeezed(told.bank_reference) or (payment["peer_id"] and reference in numbers_in(told.text))
    ]
    return found if len(found) == 1 else []


async def booked_before(
    tx: AccountingTransaction, entry: StoredEntry, invoices: Sequence[Row], owed: Decimal
) -> list[Row] | None:
    """Return the payments that are certainly part of an entry that names these invoices. None means doubt."""
    drivers = [each["driver_id"] for each in invoices if each["driver_id"]]
    issued_on = min(each["issued_at"] for each in invoices).astimezone(tx.zone).date()
    loose = await loose_payments(
        tx.db,
        entry,
        "(y.driver_id = any($5) and y.invoice_id is null or y.invoice_id = any($6)) and paid_on >= $7",
        drivers,
        [each["id"] for each in invoices],
        min(issued_on, entry.day - timedelta(days=_CLOSE_DAYS)),
    )
    paid, told = entry.paid, entry.transaction
    named = {*numbers_in(f"{told.text} {told.bank_reference} {told.end_to_end_id}")}
    named |= {squeezed(each[name] or "") for each in invoices for name in ("invoiceid", "payment_reference")}
    # With no reference, only invoices that it has left paid show what a typed payment was for.
    is_paid = abs(owed) < abs(paid) and not any(each["receipt"] for each in invoices)

    def is_for_them(payment: Row) -> bool:
        if payment["is_debit"]:  # only its own id shows that
            return False
        if payment["invoice_id"] or any(map(is_distinctive, named.intersection(numbers_in(payment["reference"])))):
            return bool(payment["days_apart"] <= _NEAR_DAYS)
        return is_paid and not payment["reference"] and payment["days_apart"] <= _CLOSE_DAYS

    sure = [*filter(is_for_them, loose)]
    if equal := [each for each in sure if each["into_account"] == paid]:
        return equal[:1]
    total = sum(each["into_account"] for each in sure)
    if sure and (total == paid or (not drivers and total + owed == paid)):
        return sure
    amounts = [each["into_account"] for each in loose]
    may_hold_it = any(not each["driver_id"] or each["days_apart"] <= _NEAR_DAYS for each in loose)
    may_hold_it &= abs(owed) < abs(paid) and (not drivers or abs(sum(amounts)) >= abs(paid))
    return None if paid in amounts or may_hold_it else []
