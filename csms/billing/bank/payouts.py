"""Booking a payment provider's payout: what it has taken from cards, less its fees."""

from decimal import Decimal

from csms.accounts import ledger
from csms.accounts.ledger import LedgerAccount, LedgerReference, LedgerTransfer, Payer
from csms.billing.bank.booking import StoredEntry
from csms.billing.payments.entries import valid_amount
from csms.billing.transaction import AccountingTransaction


async def book_payout(tx: AccountingTransaction, entry: StoredEntry, fees: Decimal) -> None:
    """Book an entry as a payout. One that leaves the account makes up for refunds and disputes."""
    fees = valid_amount(fees, entry.currency) if fees else Decimal(0)
    await _post(tx, entry, fees, 1)
    update = "update bank_entries set state = 'booked', reason = null, payout_fees = $2 where id = $1"
    await tx.db.execute(update, entry.id, fees)


async def undo_payout(tx: AccountingTransaction, entry: StoredEntry, fees: Decimal) -> None:
    """Book the opposite of a payout."""
    await _post(tx, entry, fees, -1)
    await tx.db.execute("update bank_entries set payout_fees = null where id = $1", entry.id)


async def _post(tx: AccountingTransaction, entry: StoredEntry, fees: Decimal, sign: int) -> None:
    reference = LedgerReference(tx.month(entry.paid_at(tx)), entry.currency, Payer(), owner_id=entry.owner_id)
    parts = {LedgerAccount.BANK: entry.transaction.amount, LedgerAccount.BANK_FEES: fees}
    transfers = [LedgerTransfer(to, LedgerAccount.CARD_PAYMENTS, sign * each, reference) for to, each in parts.items()]
    await ledger.post(tx.db, transfers, tx.now)
