"""Booking an entry by the references in it. A name or an amount alone is never enough."""

from collections.abc import Sequence
from decimal import Decimal

from csms.accounts.ledger import Payer, driver_balances
from csms.billing.bank.booking import MATCHED_SQL, EntryShare, StoredEntry, book_shares, record_match
from csms.billing.bank.direct_debits import BOOKED, KNOWN, match_debits
from csms.billing.bank.earlier_payments import booked_before, by_typed_reference
from csms.billing.bank.formats.model import squeezed
from csms.billing.bank.references import is_distinctive, numbers_in, payment_references, spread
from csms.billing.payments.entries import MAX_BEYOND_BALANCE
from csms.billing.rent.invoices import WITH_RENT_SQL
from csms.billing.transaction import AccountingTransaction
from csms.common.money import from_euros, round_money
from csms.db.pool import Db, Row

RETURN_OF_UNKNOWN = "bank-return-of-unknown"
_REVERSAL_DAYS = 400


def due_into_account(invoice: Row) -> Decimal:
    """Return by how much the account's balance changes if all that is owed on an invoice is paid."""
    return Decimal(invoice["owed"] if invoice["direction"] == "sent" else -invoice["owed"])


async def named_invoices(db: Db, entry: StoredEntry) -> list[Row]:
    """Return the owner's invoices whose payment reference, number or settlement is in an entry, oldest first."""
    told = entry.transaction
    return await db.fetch(
        f"""select i.*, {WITH_RENT_SQL} as with_rent from invoices i
            where owner_id = $1 and (payment_reference = any($2) or squeezed(invoiceid) = any($3) or id = any(array(
                select invoice_id from settlements where squeezed(document->>'reference') = any($3)))) order by id""",
        entry.owner_id,
        payment_references(told.text) + payment_references(told.end_to_end_id),
        numbers_in(told.text) + numbers_in(told.end_to_end_id),
    )


async def match_entry(tx: AccountingTransaction, entry: StoredEntry) -> str:
    """Book an entry if it is certain what it pays. Return BOOKED, KNOWN, or the code of the reason why not."""
    if round_money(entry.paid, entry.currency) != entry.paid:
        return "bank-names-no-invoice"
    named = await named_invoices(tx.db, entry)
    if outcome := await match_debits(tx, entry, named):
        return outcome
    if entry.transaction.is_batch:
        return "bank-batch-without-details"
    if entry.transaction.is_return:
        return await _reverse(tx, entry, named)
    if invoices := _meant(entry, named):
        return await _pay_invoices(tx, entry, invoices)
    if earlier := await by_typed_reference(tx.db, entry):
        await record_match(tx, entry, [], earlier)
        return KNOWN
    return "bank-names-no-invoice"


def _meant(entry: StoredEntry, named: Sequence[Row]) -> list[Row]:
    """Return the invoices that a payer must have meant. A peer chooses its own numbers, and they may be anything."""
    ours = [each for each in named if each["direction"] == "sent" and (entry.paid < 0 or not each["credit_note"])]
    theirs = [each for each in named if each["direction"] == "received" and not each["credit_note"]]
    theirs = [each for each in theirs if is_distinctive(each["invoiceid"])]
    return (ours or theirs) if entry.paid > 0 else (theirs or ours)


async def _pay_invoices(tx: AccountingTransaction, entry: StoredEntry, invoices: Sequence[Row]) -> str:
    if any(each["currency"] != entry.currency for each in invoices):
        return "bank-other-currency"
    if len({squeezed(each["invoiceid"]) for each in invoices}) < len(invoices):
        return "bank-names-several-payers"
    sign = 1 if entry.paid > 0 else -1
    owed = [max(sign * due_into_account(each), Decimal(0)) for each in invoices]
    earlier = await booked_before(tx, entry, invoices, sign * sum(owed, Decimal(0)))
    if earlier is None:
        return "bank-may-be-booked"
    rest = sign * (entry.paid - sum(each["into_account"] for each in earlier))
    if rest and rest != sum(owed) and len({Payer.of(each) for each in invoices}) > 1:
        return "bank-names-several-payers"
    if rest > sum(owed) and rest - sum(owed) > await _room_beyond(tx.db, entry, invoices[-1]):
        return "bank-more-than-owed"
    shares = [EntryShare.of_invoice(i, sign * share) for i, share in zip(invoices, spread(rest, owed), strict=True)]
    if sign < 0:  # a driver's credit is on no invoice
        shares = [each._replace(invoice_id=None) if each.payer.driver_id else each for each in shares]
    await record_match(tx, entry, await book_shares(tx, entry, shares), [each["id"] for each in earlier])
    return BOOKED if rest else KNOWN


async def _room_beyond(db: Db, entry: StoredEntry, invoice: Row) -> Decimal:
    """Return how much may be paid beyond the invoices. Much more may be the rent, and we refund only credit."""
    balances = await driver_balances(db, invoice["driver_id"]) if invoice["driver_id"] else []
    owes = sum((each.owes for each in balances if each.currency == entry.currency), Decimal(0))
    if entry.paid < 0:
        return max(-owes, Decimal(0))
    if invoice["direction"] == "received" or invoice["with_rent"]:
        return Decimal(0)
    return max(owes, Decimal(0)) + from_euros(MAX_BEYOND_BALANCE, entry.currency)


async def _reverse(tx: AccountingTransaction, entry: StoredEntry, named: Sequence[Row]) -> str:
    """Book the opposite of the transfer that a bank takes back, found by its invoice or its end-to-end id."""
    original = await tx.db.fetchrow(
        f"""select e.id, e.fee from bank_entries e left join bank_entry_details d on d.entry_id = e.id
            where e.owner_id = $1 and e.day between $2::date - {_REVERSAL_DAYS} and $2 and e.state = 'booked'
              and (e.amount, e.currency) = (-$3::numeric, $4) and e.reverses_id is null and e.payout_fees is null
              and not exists (select from bank_entries where reverses_id = e.id)
              and (exists (select from {MATCHED_SQL} where m.entry_id = e.id and y.invoice_id = any($5))
                   or d.details->>'end_to_end_id' = $6 and d.details->>'iban' = $7 and '' not in ($6, $7))
            order by e.id desc limit 1""",
        entry.owner_id,
        entry.day,
        entry.paid,
        entry.currency,
        [each["id"] for each in named],
        entry.transaction.end_to_end_id,
        entry.transaction.iban,
    )
    if original is None:
        return RETURN_OF_UNKNOWN
    payments = await tx.db.fetch(f"select y.* from {MATCHED_SQL} where m.entry_id = $1 order by y.id", original["id"])
    own = await book_shares(tx, entry, map(EntryShare.against, payments))
    await record_match(tx, entry, own, fee=entry.transaction.fee - original["fee"])
    await tx.db.execute("update bank_entries set reverses_id = $2 where id = $1", entry.id, original["id"])
    return BOOKED
