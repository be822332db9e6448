"""Booking an entry's payments, tying it to those that exist, and undoing both."""

from collections.abc import Collection, Iterable
from datetime import date, datetime, time
from decimal import Decimal
from typing import NamedTuple

from pydantic import TypeAdapter

from csms.accounts import ledger
from csms.accounts.ledger import LedgerAccount, LedgerReference, LedgerTransfer, Payer
from csms.billing.bank.formats.model import BankTransaction
from csms.billing.bank.later_payments import unreported
from csms.billing.model import Direction
from csms.billing.payments.entries import Payment, book_payment
from csms.billing.payments.peers import book_peer_payment
from csms.billing.transaction import AccountingTransaction
from csms.common.money import as_price
from csms.db.pool import Row

# By how much the payment `y` changed the account's balance.
INTO_ACCOUNT_SQL = "(case y.direction when 'sent' then -y.amount else y.amount end)"
MATCHED_SQL = "bank_matches m join payments y on y.id = m.payment_id and not m.undone"
ENTRIES_SQL = "select e.*, d.details from bank_entries e left join bank_entry_details d on d.entry_id = e.id"
# The details `t` belong to a payment of the driver $1, or have their IBAN or name.
NAMES_DRIVER_SQL = f"""(t.entry_id in (select m.entry_id from {MATCHED_SQL} where y.driver_id = $1) or exists (
    select from drivers who join bank_entries its on (its.id, its.owner_id) = (t.entry_id, who.owner_id)
    where who.id = $1 and (who.iban = t.details->>'iban' or lower(who.name) = lower(t.details->>'name'))))"""
_DETAILS = TypeAdapter(BankTransaction, config={"defer_build": True})


class StoredEntry(NamedTuple):
    """A row of `bank_entries`, with what the statement says about it."""

    id: int
    owner_id: int
    format: str
    day: date
    currency: str
    transaction: BankTransaction

    @classmethod
    def of(cls, row: Row) -> "StoredEntry":
        """Make one from a row of `ENTRIES_SQL`. Its details may have been removed."""
        transaction = _DETAILS.validate_python((row["details"] or {}) | {"amount": row["amount"]})
        return cls(row["id"], row["owner_id"], row["format"], row["day"], row["currency"], transaction)

    @property
    def paid(self) -> Decimal:
        """The amount before any bank's charges."""
        return as_price(self.transaction.amount + self.transaction.fee, self.currency)

    def paid_at(self, tx: AccountingTransaction) -> datetime:
        """Return when its payments were made."""
        return min(datetime.combine(self.day, time(), tx.zone), tx.now)


class EntryShare(NamedTuple):
    """The part of an entry that is one payment."""

    payer: Payer
    amount: Decimal  # into the account
    invoice_id: int | None = None
    direction: Direction = "received"
    reference: str = ""

    @classmethod
    def of_invoice(cls, invoice: Row, amount: Decimal) -> "EntryShare":
        """Make the share that pays an invoice of either direction."""
        direction: Direction = "received" if invoice["direction"] == "sent" else "sent"
        reference = invoice["payment_reference"] or invoice["invoiceid"]
        return cls(Payer.of(invoice), amount, invoice["id"], direction, reference)

    @classmethod
    def against(cls, payment: Row) -> "EntryShare":
        """Make the share that is the opposite of a payment."""
        amount = payment["amount"] if payment["direction"] == "sent" else -payment["amount"]
        return cls(Payer.of(payment), amount, payment["invoice_id"], payment["direction"], payment["reference"])


async def store_details(tx: AccountingTransaction, entries: Iterable[StoredEntry]) -> None:
    """Store who paid and what they wrote."""
    await tx.db.executemany(
        "insert into bank_entry_details values ($1, $2, $3) on conflict (entry_id) do update set details = $3",
        [(e.id, tx.now, e.transaction._asdict() | {"amount": None, "fee": str(e.transaction.fee)}) for e in entries],
    )


async def set_aside(tx: AccountingTransaction, entry_ids: Collection[int], state: str) -> None:
    """Mark entries as ignored or as duplicates, and forget whom they name."""
    await tx.db.execute("update bank_entries set state = $2, reason = null where id = any($1)", entry_ids, state)
    await tx.db.execute("delete from bank_entry_details where entry_id = any($1)", entry_ids)


async def book_shares(tx: AccountingTransaction, entry: StoredEntry, shares: Iterable[EntryShare]) -> list[int]:
    """Book payments for an entry, and return their ids. A peer is told of those that we made."""
    payment_ids = []
    for payer, into_account, invoice_id, direction, reference in shares:
        amount = as_price(-into_account if direction == "sent" else into_account, entry.currency)
        payment = Payment(direction, amount, entry.currency, entry.paid_at(tx), reference)
        if amount and payer.peer_id and invoice_id:
            payment_ids.append(await book_peer_payment(tx, payer.peer_id, invoice_id, payment))
        elif amount:
            payment_ids.append(await book_payment(tx, payment, payer, invoice_id))
    return payment_ids


async def tie_payments(
    tx: AccountingTransaction, entry_id: int, own: Collection[int], earlier: Collection[int] = ()
) -> None:
    """Record that payments belong to an entry."""
    await tx.db.execute(
        """insert into bank_matches (entry_id, payment_id, is_own)
           select $1, id, id = any($2) from unnest($2::bigint[] || $3::bigint[]) id on conflict do nothing""",
        entry_id,
        own,
        earlier,
    )


async def record_match(
    tx: AccountingTransaction,
    entry: StoredEntry,
    own: Collection[int],
    earlier: Collection[int] = (),
    fee: Decimal | None = None,
) -> None:
    """Mark an entry as booked, by payments that it made or that were there. Post what the banks took."""
    await tie_payments(tx, entry.id, own, earlier)
    fee = entry.transaction.fee if fee is None else fee
    await tx.db.execute(
        "update bank_entries set state = 'booked', reason = null, fee = $2 where id = $1", entry.id, fee
    )
    await _post_fee(tx, entry, fee)


async def _post_fee(tx: AccountingTransaction, entry: StoredEntry, fee: Decimal) -> None:
    """Post a fee as the seller's cost. The payer is named only to put it in the right books, and owes none of it."""
    query = f"select y.* from {MATCHED_SQL} where m.entry_id = $1 order by y.id desc limit 1"
    if fee and (payment := await tx.db.fetchrow(query, entry.id)):
        reference = LedgerReference(
            tx.month(entry.paid_at(tx)), entry.currency, Payer.of(payment), payment_id=payment["id"]
        )
        transfer = LedgerTransfer(LedgerAccount.BANK_FEES, LedgerAccount.BANK, as_price(fee, entry.currency), reference)
        await ledger.post(tx.db, [transfer], tx.now)


async def undo_match(tx: AccountingTransaction, entry: StoredEntry, fee: Decimal) -> None:
    """Book the opposite of each payment that an entry made. One that is known in another way too is only let go."""
    await _post_fee(tx, entry, -fee)
    query = f"select y.*, m.is_own from {MATCHED_SQL} where m.entry_id = $1 order by y.id desc"
    for payment in await tx.db.fetch(query, entry.id):
        if payment["is_own"] and not await _is_confirmed(tx, payment):
            (opposite,) = await book_shares(tx, entry, [EntryShare.against(payment)])
            await tx.db.execute(
                """insert into bank_matches select $1, unnest($2::bigint[]), true, true
                   on conflict (payment_id) do update set undone = true""",
                entry.id,
                [payment["id"], opposite],
            )
            await _rewind_debit(tx, payment["id"])
        else:
            await tx.db.execute("delete from bank_matches where payment_id = $1", payment["id"])
    await tx.db.execute("update bank_entries set fee = 0, reverses_id = null where id = $1", entry.id)


async def _is_confirmed(tx: AccountingTransaction, payment: Row) -> bool:
    """Say whether a peer has since reported this payment, or another entry has returned this debit."""
    if payment["peer_id"] and payment["direction"] == "received":
        query = "select true from late_payment_reports where invoice_id = $1"
        is_reported = await tx.db.fetchval(query, payment["invoice_id"])
        return bool(is_reported and await unreported(tx.db, payment["invoice_id"]) / payment["amount"] < 1)
    query = "select true from debits where invoice_id = $1 and payment_id = $2 and return_payment_id is not null"
    return bool(await tx.db.fetchval(query, payment["invoice_id"], payment["id"]))


async def _rewind_debit(tx: AccountingTransaction, payment_id: int) -> None:
    of_payment = "invoice_id = (select invoice_id from payments where id = $1)"
    await tx.db.execute(
        f"""update debits set state = 'collected', return_payment_id = null, returned_at = null, reason_code = null
            where {of_payment} and return_payment_id = $1""",
        payment_id,
    )
    await tx.db.execute(
        f"""update debits d set payment_id = null, state = (
                select case when cancelled_at is null then 'pending' else 'cancelled' end
                from debit_files where id = d.file_id) where {of_payment} and payment_id = $1""",
        payment_id,
    )
