"""Booking an entry as a person says."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from csms.accounts.ledger import Payer
from csms.billing.bank.booking import INTO_ACCOUNT_SQL, EntryShare, StoredEntry, book_shares, record_match
from csms.billing.bank.direct_debits import (
    BOOKED,
    KNOWN,
    batch_of,
    book_returns,
    collect,
    collect_as_told,
    debits_where,
    returnable,
)
from csms.billing.bank.earlier_payments import loose_payments
from csms.billing.bank.matching import due_into_account
from csms.billing.bank.references import spread
from csms.billing.payments.entries import valid_amount
from csms.billing.transaction import AccountingTransaction
from csms.common.errors import Conflict, NotFound
from csms.common.money import as_price
from csms.db.pool import Db, Row


class MatchTarget(NamedTuple):
    """An invoice or a driver that gets a part of an entry."""

    payer: Payer
    invoice: Row | None
    amount: Decimal | None  # None: what is owed, and for the last such target all that is left


async def invoice_for(db: Db, entry: StoredEntry, name: str) -> Row:
    """Return an invoice of the entry's owner by its number, its payment reference or its id."""
    query = """select * from invoices where owner_id = $1
               and (lower(invoiceid) = lower($2) or payment_reference = squeezed($2) or id = $3)
               order by id = $3 desc"""
    found = await db.fetch(query, entry.owner_id, name, int(name) if name.isdecimal() and len(name) < 16 else 0)
    if not found:
        raise NotFound("no-such-invoice", invoice=name, field="invoice")
    if len(found) > 1 and str(found[0]["id"]) != name:
        raise Conflict("invoice-number-ambiguous", number=name, choices=[str(each["id"]) for each in found])
    if found[0]["currency"] != entry.currency:
        raise Conflict("payment-in-other-currency", currency=found[0]["currency"], field="invoice")
    if found[0]["credit_note"] and found[0]["peer_id"]:
        raise Conflict("cannot-pay-credit-note", invoice=name)
    return found[0]


async def match_batch(tx: AccountingTransaction, entry: StoredEntry, rejected: Sequence[Row]) -> None:
    """Book a batch of debits from which the bank has left out those for some invoices."""
    invoice_ids = [each["id"] for each in rejected]
    its_batch = """d.payment_information_id = (
                       select payment_information_id from debits where invoice_id = $2 order by id desc limit 1)"""
    batch = await batch_of(tx.db, entry) or await debits_where(tx.db, entry, its_batch, invoice_ids[0])
    batches = {each["payment_information_id"] for each in batch if each["invoice_id"] in invoice_ids}
    waiting = [each for each in batch if each["payment_information_id"] in batches and not each["collected_in"]]
    left_out = [each for each in waiting if each["invoice_id"] in invoice_ids]
    _require_whole(entry, sum((each["amount"] for each in waiting if each not in left_out), Decimal(0)))
    await collect(tx, entry, waiting, left_out)


async def match_targets(
    tx: AccountingTransaction,
    entry: StoredEntry,
    targets: Sequence[MatchTarget],
    payment_ids: Sequence[int],
    *,
    ignore_rest: bool,
    anyway: bool,
) -> None:
    """Tie an entry to payments that are booked, and share the rest of it between invoices and drivers."""
    invoice_ids = [each.invoice["id"] for each in targets if each.invoice and each.amount is None]
    if len(invoice_ids) == len(targets) and not payment_ids:
        if entry.paid > 0 and await collect_as_told(tx, entry, invoice_ids):
            return
        debits = await returnable(tx.db, entry, invoice_ids) if entry.paid < 0 else []
        if debits and len(debits) == len(targets) and await book_returns(tx, entry, debits) in (BOOKED, KNOWN):
            return
    earlier = await loose_payments(tx.db, entry, "y.id = any($5)", payment_ids)
    for missing in {*payment_ids} - {each["id"] for each in earlier}:
        raise NotFound("bank-payment-does-not-fit", payment=missing, field="payment")
    tied = sum((each["into_account"] for each in earlier), Decimal(0))
    shares = _shares(entry, targets, entry.paid - tied, ignore_rest=ignore_rest)
    total = tied + sum(each.amount for each in shares)
    if not (ignore_rest and 0 < total / entry.paid < 1):
        _require_whole(entry, total)
    for share in shares if not anyway else ():
        same = f"""(y.driver_id = $5 or y.peer_id is not null and y.invoice_id = $6) and y.id <> all($7)
                   and {INTO_ACCOUNT_SQL} in ($4, $8) and paid_on >= $3::date - 14"""
        values = share.payer.driver_id, share.invoice_id, payment_ids, share.amount
        for twin in await loose_payments(tx.db, entry, same, *values):
            raise Conflict("bank-payment-looks-booked", payment=twin["id"], day=twin["paid_on"])
    await record_match(tx, entry, await book_shares(tx, entry, shares), payment_ids)


def _shares(
    entry: StoredEntry, targets: Sequence[MatchTarget], rest: Decimal, *, ignore_rest: bool
) -> list[EntryShare]:
    sign = 1 if entry.paid > 0 else -1
    amounts = [None if each.amount is None else valid_amount(abs(each.amount), entry.currency) for each in targets]
    flexible = [each for each in targets if each.amount is None]
    owed = [max(sign * due_into_account(each.invoice), Decimal(0)) if each.invoice else Decimal(0) for each in flexible]
    rest = max(sign * rest - sum(filter(None, amounts)), Decimal(0))
    if (ignore_rest and not all(each.invoice for each in flexible)) or not all(e.invoice for e in flexible[:-1]):
        raise Conflict("bank-split-needs-amounts", field="driver")
    spread_out = iter(spread(min(rest, sum(owed, Decimal(0))) if ignore_rest else rest, owed))
    shares = []
    for target, given in zip(targets, amounts, strict=True):
        amount, invoice = sign * valid_amount(given or next(spread_out), entry.currency), target.invoice
        # A peer is told of what we pay, and disputes more than is owed. It can only overpay us.
        may_exceed = not invoice or invoice["driver_id"] or (invoice["direction"] == "sent" and sign > 0)
        if invoice and not (may_exceed or entry.transaction.is_return) and due_into_account(invoice) / amount < 1:
            raise Conflict("amount-not-part-of-owed", owed=invoice["owed"], currency=entry.currency, field="invoice")
        shares.append(EntryShare.of_invoice(invoice, amount) if invoice else EntryShare(target.payer, amount))
    return shares


def _require_whole(entry: StoredEntry, total: Decimal) -> None:
    if total != entry.paid:
        parts = as_price(abs(total), entry.currency)
        raise Conflict("bank-parts-differ", total=parts, amount=abs(entry.paid), currency=entry.currency)
