"""Entering a settlement in the operator's books and in the owner's.

In the operator's, the owner has an account like a driver's. The invoice is a debt on it, and what was collected for
the owner is paid into it. So only the balance is left to collect or to pay out.
"""

from datetime import date

from csms.accounts import ledger
from csms.accounts.ledger import LedgerAccount, LedgerReference, LedgerTransfer, Payer
from csms.billing.driver_invoices.issuing import DraftInvoice, InvoiceItem, issue_invoices
from csms.billing.settlements.sums import SettlementSums
from csms.billing.transaction import AccountingTransaction
from csms.tariffs.seller import PROVIDER


async def invoice_owner(
    tx: AccountingTransaction, account_id: int, month: date, currency: str, sums: SettlementSums
) -> int | None:
    """Issue the invoice for what an owner owes, and return its id. There is none if nothing is owed."""
    amounts = {"SHARE": sums.share, "FEE": sums.fee, "CHARGER_FEE": sums.charger_fees, "ROAMING": sums.roaming}
    items = [InvoiceItem(kind, None, net, sums.invoiced_vat_percent) for kind, net in amounts.items() if net]
    if not items:
        return None
    (invoice_id,) = await issue_invoices(tx, PROVIDER, month, [DraftInvoice(account_id, currency, [], items)])
    return invoice_id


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
