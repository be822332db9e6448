"""The entries of our direct debits: one debit, a whole batch, a batch less its rejects, and returns."""

from collections.abc import Collection, Sequence
from decimal import Decimal
from itertools import groupby

from csms.billing.bank.booking import StoredEntry, record_match, set_aside, tie_payments
from csms.billing.bank.duplicates import DAYS_APART
from csms.billing.bank.formats.model import squeezed
from csms.billing.bank.references import numbers_in, only_subset
from csms.billing.debits.files import ID_PREFIX
from csms.billing.debits.sepa import debit_text
from csms.billing.debits.settling import return_debit, settle_debits
from csms.billing.transaction import AccountingTransaction
from csms.db.pool import Db, Row

MAX_BANK_FEE = 30  # in euros, where the bank does not name it
BOOKED, KNOWN = "booked", "known"  # any other outcome is the code of a reason to ask a person
_BY_ID = "squeezed(d.end_to_end_id) = any($2)"


async def debits_where(db: Db, entry: StoredEntry, condition: str, value: object) -> list[Row]:
    """Return the debits `d` of the entry's owner that meet a condition on $2, with the entries that they have."""
    if entry.currency != "EUR" or not value:
        return []
    return await db.fetch(
        f"""select d.*, (select entry_id from bank_matches where payment_id = d.payment_id) as collected_in,
                   (select entry_id from bank_matches where payment_id = d.return_payment_id) as returned_in
            from debits d where (select owner_id from debit_files where id = d.file_id) = $1 and {condition}
            order by d.payment_information_id, d.id""",
        entry.owner_id,
        value,
    )


async def batch_of(db: Db, entry: StoredEntry) -> list[Row]:
    """Return the debits of the batch that an entry names, or else those of the file that it names."""
    told = entry.transaction
    ids = _our_ids(*told.batch_ids, told.end_to_end_id, told.text)
    # MT940 has room for only 16 characters of it, unless its text repeats it.
    in_file = """d.file_id = any(array(select id from debit_files
                                       where array[squeezed(message_id), squeezed(left(message_id, 16))] && $2))"""
    in_batch = await debits_where(db, entry, "squeezed(d.payment_information_id) = any($2)", ids)
    return in_batch or await debits_where(db, entry, in_file, ids)


async def match_debits(tx: AccountingTransaction, entry: StoredEntry, invoices: Sequence[Row]) -> str | None:
    """Book an entry that is about our direct debits, and return the outcome. Return None for any other."""
    told = entry.transaction
    debits = await debits_where(tx.db, entry, _BY_ID, _our_ids(told.end_to_end_id))
    if not debits and not told.is_batch:
        debits = await debits_where(tx.db, entry, _BY_ID, _our_ids(told.text))
        if entry.paid > 0 and any(each["returned_at"] and each["returned_at"] < entry.paid_at(tx) for each in debits):
            return None if debits[0]["collected_in"] else "bank-may-be-booked"  # a driver may copy a return's text
    if not debits:
        batch, named = await batch_of(tx.db, entry), [] if told.is_batch else [each["id"] for each in invoices]
        debits = [each for each in batch if each["invoice_id"] in named]
        if not debits and told.is_return and entry.paid < 0:
            debits = await returnable(tx.db, entry, named)
        if batch and not debits:
            return await _match_batch(tx, entry, batch)
        if not debits and entry.paid > 0:
            debits = await _known_by_text(tx.db, entry, invoices)
    if not debits:
        return None
    if seen := max(each["collected_in" if entry.paid > 0 else "returned_in"] or 0 for each in debits):
        was_rejected = entry.paid > 0 and seen == debits[0]["returned_in"]
        return "bank-debit-booked-before" if was_rejected else await _seen_before(tx, entry, seen)
    if entry.paid < 0:
        return await book_returns(tx, entry, debits)
    return await collect(tx, entry, debits) if entry.paid == _total(debits) else "bank-differs-from-debit"


def _our_ids(*texts: str) -> list[str]:
    return [each for text in texts for each in numbers_in(text) if each.startswith(ID_PREFIX)]


async def _known_by_text(db: Db, entry: StoredEntry, invoices: Sequence[Row]) -> list[Row]:
    """Return the debit whose text and amount a credit has, from its day on. Some banks show no id."""
    text = squeezed(entry.transaction.text)
    ids = [i["id"] for i in invoices if squeezed(debit_text(i["invoiceid"], i["payment_reference"] or "")) in text]
    debits = await debits_where(db, entry, "d.invoice_id = any($2) and d.state in ('pending', 'collected')", ids)
    fitting = [each for each in debits if each["amount"] == entry.paid and each["collect_on"] <= entry.day]
    return [each for each in fitting if not each["collected_in"]][:1]


async def returnable(db: Db, entry: StoredEntry, invoice_ids: Collection[int]) -> list[Row]:
    """Return the latest debit of each of these invoices, if no entry has returned it."""
    latest = (
        "d.id in (select max(id) from debits where invoice_id = any($2) and state <> 'cancelled' group by invoice_id)"
    )
    return [each for each in await debits_where(db, entry, latest, invoice_ids) if not each["returned_in"]]


async def _match_batch(tx: AccountingTransaction, entry: StoredEntry, debits: list[Row]) -> str:
    batches = [[*group] for _, group in groupby(debits, lambda each: each["payment_information_id"])]
    fitting = [batch for batch in batches if _total(batch) == abs(entry.paid)]
    if entry.paid < 0:
        is_whole = _total(debits) == -entry.paid and not any(each["returned_in"] for each in debits)
        return await book_returns(tx, entry, debits) if is_whole else "bank-differs-from-debit"
    debits = fitting[0] if len(fitting) == 1 else debits
    waiting = [each for each in debits if not each["collected_in"]]
    standing = [each for each in debits if each["state"] != "returned"]
    if not waiting:
        is_same = entry.paid in (_total(debits), _total(standing))
        return await _seen_before(tx, entry, debits[0]["collected_in"]) if is_same else "bank-debit-booked-before"
    if entry.paid in (_total(debits), _total(waiting)):
        return await collect(tx, entry, waiting)
    if entry.paid == _total(standing):
        return await collect(tx, entry, waiting, [each for each in waiting if each["state"] == "returned"])
    # The bank has left out the debits that it rejected. One sum says which only if no other choice gives it.
    places = only_subset([int(each["amount"] * 100) for each in waiting], int((_total(waiting) - entry.paid) * 100))
    if places and len(batches) == 1 and entry.transaction.may_be_batch:
        return await collect(tx, entry, waiting, [waiting[place] for place in places])
    return "bank-batch-is-short" if entry.paid < _total(waiting) else "bank-differs-from-debit"


async def _seen_before(tx: AccountingTransaction, entry: StoredEntry, other_id: int) -> str:
    """Set aside an entry whose debits another format has shown. In one format, the bank may have run a file twice."""
    query = f"select format <> $2 and abs(day - $3::date) <= {DAYS_APART} from bank_entries where id = $1"
    if not await tx.db.fetchval(query, other_id, entry.format, entry.day):
        return "bank-debit-booked-before"
    await set_aside(tx, [entry.id], "duplicate")
    return KNOWN


async def collect(
    tx: AccountingTransaction, entry: StoredEntry, debits: Sequence[Row], rejected: Sequence[Row] = ()
) -> str:
    """Book debits as collected, and some of them as returned at once, since their money never came."""
    payment_ids = await settle_debits(tx, [each["id"] for each in debits], entry.paid_at(tx))
    payment_ids += [await return_debit(tx, each["id"], None, entry.paid_at(tx)) for each in rejected]
    return await _record(tx, entry, debits, payment_ids, entry.transaction.fee)


async def collect_as_told(tx: AccountingTransaction, entry: StoredEntry, invoice_ids: Collection[int]) -> bool:
    """Book the debits that a credit names, if they are those of these invoices. What it lacks is the bank's fee."""
    told = entry.transaction
    debits = await debits_where(tx.db, entry, _BY_ID, _our_ids(told.end_to_end_id, told.text))
    debits = [each for each in debits if not each["collected_in"] and each["state"] != "returned"]
    fee = _total(debits) - told.amount
    if {each["invoice_id"] for each in debits} != {*invoice_ids} or not 0 <= fee <= MAX_BANK_FEE:
        return False
    await collect(tx, entry._replace(transaction=told._replace(fee=fee)), debits)
    return True


async def reject_missing(tx: AccountingTransaction, parts: Sequence[StoredEntry]) -> None:
    """Book as returned the debits that a credited batch does not list. If most are missing, the rest may yet come."""
    ids = {squeezed(name) for each in parts for name in each.transaction.batch_ids}
    debits = await debits_where(tx.db, parts[-1], "squeezed(d.payment_information_id) = any($2)", [*ids])
    entry_ids = {each.id for each in parts}
    for _, group in groupby(debits, lambda each: each["payment_information_id"]):
        batch = [*group]
        listed = [each["collected_in"] for each in batch if each["collected_in"] in entry_ids]
        missing = [each for each in batch if each["state"] in ("pending", "collected") and not each["collected_in"]]
        if missing and len(listed) >= max(len(missing), 2):
            at = parts[-1].paid_at(tx)
            payment_ids = await settle_debits(tx, [each["id"] for each in missing], at)
            payment_ids += [await return_debit(tx, each["id"], None, at) for each in missing]
            await tie_payments(tx, listed[-1], *_own_and_earlier(missing, payment_ids))


async def book_returns(tx: AccountingTransaction, entry: StoredEntry, debits: Sequence[Row]) -> str:
    """Book debits as returned. What the bank took beyond them is its fee."""
    told = entry.transaction
    fee = -told.amount - _total(debits)
    if fee != told.fee and not 0 <= fee <= MAX_BANK_FEE:
        return "bank-differs-from-debit"
    payment_ids = [await return_debit(tx, d["id"], told.return_reason or None, entry.paid_at(tx)) for d in debits]
    return await _record(tx, entry, debits, payment_ids, fee)


async def _record(
    tx: AccountingTransaction, entry: StoredEntry, debits: Sequence[Row], payment_ids: list[int], fee: Decimal
) -> str:
    own, earlier = _own_and_earlier(debits, payment_ids)
    await record_match(tx, entry, own, earlier, fee)
    return BOOKED if own else KNOWN


def _own_and_earlier(debits: Sequence[Row], payment_ids: list[int]) -> tuple[list[int], list[int]]:
    earlier = {each[name] for each in debits for name in ("payment_id", "return_payment_id")} & {*payment_ids}
    return [each for each in payment_ids if each not in earlier], [*earlier]


def _total(debits: Sequence[Row]) -> Decimal:
    return sum((each["amount"] for each in debits), Decimal(0))
