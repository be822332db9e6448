"""Entering a settlement in the operator's books and in the owner's.

In the operator's, the owner has an account like a driver's. The invoice is a debt on it, and what was collected for
the owner is paid into it. So only the balance is left to collect or to pay out.
"""

from datetime import date

from csms.accounts import ledger
from csms.accounts.ledger import LedgerAccount, LedgerReference, LedgerTransfer, Payer
from csms.billing.driver_invoices.issuing import DraftInvoice, InvoiceItem, finish_invoices, store_invoices
from csms.billing.payments.entries import Payment, book_payment
from csms.billing.settlements.sums import SettlementSums
from csms.billing.transaction import AccountingTransaction
from csms.tariffs.seller import PROVIDER


async def invoice_owner(
    tx: AccountingTransaction, account_id: int, month: date, currency: str, sums: SettlementSums, reference: str
) -> int | None:
    """Invoice what an owner owes, and set off what it is owed. Return the invoice's id, if there is one."""
    amounts = {"SHARE": sums.share, "FEE": sums.fee, "CHARGER_FEE": sums.charger_fees, "ROAMING": sums.roaming}
    items = [InvoiceItem(kind, None, net, sums.invoiced_vat_percent) for kind, net in amounts.items() if net]
    keys = await store_invoices(tx, PROVIDER, month, [DraftInvoice(account_id, currency, [], items)] if items else [])
    if sums.collected_gross:
        # What corrections take back is owed on this invoice. Otherwise it would reopen one that is long due.
        owed_on = keys[0] if sums.collected_gross < 0 < sums.invoiced_gross else None
        set_off = Payment("received", sums.collected_gross, currency, tx.now, reference)
        await book_payment(tx, set_off, Payer(driver_id=account_id), owed_on, set_off_in=month)
    await finish_invoices(tx, keys, [account_id])
    return keys[0] if keys else None


async def post_settlement(
    tx: AccountingTransaction, account_id: int, theirs: LedgerReference, sums: SettlementSums
) -> None:
    """Post the owner's side of a settlement, and what the operator has bought from the owner."""
    between = LedgerAccount.SETTLEMENTS
    ours = theirs._replace(payer=Payer(driver_id=account_id), owner_id=PROVIDER)
    transfers = [
        LedgerTransfer(LedgerAccount.SITE_COST, between, sums.collected_net, ours),
        LedgerTransfer(LedgerAccount.VAT_PAID, between, sums.collected_vat, ours),
        LedgerTransfer(between, LedgerAccount.REVENUE, sums.collected_net, theirs),
        LedgerTransfer(between, LedgerAccount.VAT_CHARGED, sums.collected_vat, theirs),
        LedgerTransfer(LedgerAccount.FEE_COST, between, sums.share + sums.fee + sums.charger_fees, theirs),
        LedgerTransfer(LedgerAccount.ROAMING_COST, between, sums.roaming, theirs),
        LedgerTransfer(LedgerAccount.VAT_PAID, between, sums.invoiced_vat, theirs),
    ]
    await ledger.post(tx.db, transfers, tx.now)
