"""`csms bank list`, `show`, `match`, `ignore` and `undo`."""

from datetime import date
from decimal import Decimal
from typing import Annotated, Literal

from pydantic import Field

from csms.accounts.ledger import LedgerAccount, Payer
from csms.authorization.decision import ACCESS_CHANGED
from csms.billing.bank.booking import ENTRIES_SQL, INTO_ACCOUNT_SQL, MATCHED_SQL, StoredEntry, set_aside, undo_match
from csms.billing.bank.by_hand import MatchTarget, invoice_for, match_batch, match_targets
from csms.billing.bank.importing import UNDONE
from csms.billing.bank.payouts import book_payout, undo_payout
from csms.billing.bank.suggestions import PAYER_NAME_SQL, MatchSuggestion, suggestions_for
from csms.billing.payments.entries import TypedAmount
from csms.billing.transaction import accounting_for
from csms.common.errors import Conflict, Invalid, NotFound
from csms.common.messages import Message
from csms.common.money import as_price
from csms.db.pool import Db, Row
from csms.operations.declare import Context, Input, Output, Role, operation
from csms.operations.fields import Money, RowId, Text, Unaudited, Worded
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.tabular.numbers import AmbiguousNumber, read_number

BankEntryState = Literal["unmatched", "booked", "ignored"]
_COLUMNS = ["id", "day", "amount", "currency", "name", "text", "reason", "booked_to"]


class BankEntryQuery(ListQuery):
    """Which entries to list."""

    state: BankEntryState = Field("unmatched", description="List the entries that are in this state.")


class OneBankEntry(Input):
    """An entry of a bank statement."""

    id: RowId = Field(description="The entry's id.")


class BankMatch(OneBankEntry):
    """What an entry pays."""

    invoice: list[Text] = Field(
        [], max_length=100, description="An invoice's number. To give it only a part, write NUMBER=AMOUNT."
    )
    driver: Annotated[list[Text], Unaudited] = Field(
        [], max_length=100, description="A driver's name. To give them only a part, write NAME=AMOUNT."
    )
    payment: list[RowId] = Field([], max_length=100, description="The id of a payment that is booked already.")
    rejected: list[Text] = Field(
        [], max_length=1000, description="For a batch of debits: an invoice whose debit the bank left out."
    )
    payout_fees: Annotated[TypedAmount, Field(ge=0)] | None = Field(
        None, description="For a payout of card payments: the fees that the payment provider has kept, or 0."
    )
    ignore_rest: bool = Field(False, description="Leave the rest of the amount unbooked, such as the rent.")
    anyway: bool = Field(False, description="Book it even if it looks like a payment that is booked already.")


class BankEntriesToIgnore(Input):
    """Entries that are not for charging."""

    entry: list[RowId] = Field([], max_length=1000, description="The entry's id.")
    all: bool = Field(False, description="Ignore every unmatched entry.")


class IgnoredBankEntries(Output):
    """How many entries were ignored."""

    ignored: int


class MatchedPayment(Output):
    """A payment that belongs to an entry."""

    id: int
    payer: str
    invoice: str | None
    amount: Money


class BankEntry(Output):
    """A payment into the bank account, or out of it (a negative amount)."""

    id: int
    day: date
    amount: Money
    currency: str
    original: str | None = Field(description="The amount as it was sent, if that was in another currency.")
    fee: Money = Field(description="What banks took of it.")
    name: str | None
    iban: str | None
    text: str | None
    state: BankEntryState
    reason: Worded | None = Field(description="Why it is unmatched.")
    booked_to: list[str] = Field(description="Its first few invoices or payers.")
    payments: list[MatchedPayment]
    suggestions: list[MatchSuggestion]


@operation("bank list", "GET /bank-entries", Role.FINANCE, example="--state booked", columns=_COLUMNS)
async def list_bank_entries(ctx: Context, query: BankEntryQuery) -> list[BankEntry]:
    """List the bank's entries that wait for you to match them, newest first."""
    keyset = KeysetQuery.newest_first(query, "e.id").where("e.state = {}", query.state)
    keyset.search("d.details->>'name'", "d.details->>'text'", "e.amount::text")
    rows = await ctx.db.fetch(f"{ENTRIES_SQL} where {keyset.sql}", *keyset.values)
    return keyset.page([await _view(ctx.db, row) for row in rows], lambda entry: entry.id)


@operation("bank show", "GET /bank-entries/{id}", Role.FINANCE, example="7")
async def show_bank_entry(ctx: Context, one: OneBankEntry) -> BankEntry:
    """Show an entry of the bank, with its payments or with suggestions."""
    return await _view(ctx.db, await _find(ctx, one.id))


@operation("bank match", "POST /bank-entries/{id}/match", Role.FINANCE, example="7 --invoice ALPHA-000003")
async def match_bank_entry(ctx: Context, given: BankMatch) -> BankEntry:
    """Book an entry of the bank to invoices or drivers, or say which payment it is."""
    tx, row = await accounting_for(ctx), await _find(ctx, given.id)
    if row["state"] == "booked":
        raise Conflict("bank-entry-is-booked", entry=given.id)
    has_payers = bool(given.invoice or given.driver or given.payment)
    if sum([has_payers, bool(given.rejected), given.payout_fees is not None]) != 1:
        raise Invalid("bank-match-needs-target")
    entry, targets = StoredEntry.of(row), list[MatchTarget]()
    for name, amount in map(_with_amount, given.invoice):
        invoice = await invoice_for(ctx.db, entry, name)
        if all(each.invoice != invoice for each in targets):
            targets.append(MatchTarget(Payer.of(invoice), invoice, amount))
    for name, amount in map(_with_amount, given.driver):
        query = "select id from drivers where owner_id = $1 and lower(name) = lower($2) order by kind = 'driver' desc"
        if not (driver_id := await ctx.db.fetchval(query, entry.owner_id, name)):
            raise NotFound("no-such-driver", name=name, field="driver")
        targets.append(MatchTarget(Payer(driver_id=driver_id), None, amount))
    if given.payout_fees is not None:
        await book_payout(tx, entry, given.payout_fees)
    elif given.rejected:
        await match_batch(tx, entry, [await invoice_for(ctx.db, entry, name) for name in given.rejected])
    else:
        await match_targets(tx, entry, targets, given.payment, ignore_rest=given.ignore_rest, anyway=given.anyway)
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    return await _view(ctx.db, await _find(ctx, given.id))


@operation("bank ignore", "POST /ignored-bank-entries", Role.FINANCE, arguments=["entry"], example="7 8 9")
async def ignore_bank_entries(ctx: Context, given: BankEntriesToIgnore) -> IgnoredBankEntries:
    """Take entries that are not for charging off the list. Their names and texts are deleted."""
    tx, entry_ids = await accounting_for(ctx), {*given.entry}
    if bool(entry_ids) == given.all:
        raise Invalid("bank-ignore-needs-entries")
    for entry_id in entry_ids:
        if (await _find(ctx, entry_id))["state"] == "booked":
            raise Conflict("bank-entry-is-booked", entry=entry_id)
    query = "select id from bank_entries where state = 'unmatched' and ($1::bigint[] is null or id = any($1))"
    ignored = [key for (key,) in await ctx.db.fetch(query, given.entry or None)]
    await set_aside(tx, ignored, "ignored")
    return IgnoredBankEntries(ignored=len(ignored))


@operation("bank undo", "POST /bank-entries/{id}/undo", Role.FINANCE, example="7")
async def undo_bank_entry(ctx: Context, one: OneBankEntry) -> BankEntry:
    """Put an entry that was matched or ignored back on the list. What it booked is undone by a counter-entry."""
    tx, row = await accounting_for(ctx), await _find(ctx, one.id)
    if reversal := await ctx.db.fetchval("select id from bank_entries where reverses_id = $1", one.id):
        raise Conflict("bank-entry-is-booked", entry=reversal)
    if row["payout_fees"] is not None:
        await undo_payout(tx, StoredEntry.of(row), row["payout_fees"])
    if row["state"] != "unmatched":
        await undo_match(tx, StoredEntry.of(row), row["fee"])
        reason = UNDONE if row["state"] == "booked" else None
        await ctx.db.execute("update bank_entries set state = 'unmatched', reason = $2 where id = $1", one.id, reason)
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    return await _view(ctx.db, await _find(ctx, one.id))


def _with_amount(text: str) -> tuple[str, Decimal | None]:
    """Read NAME or NAME=AMOUNT."""
    name, _, written = text.rpartition("=")
    try:
        amount = read_number(written.strip()) if name else None
    except AmbiguousNumber as error:
        raise Invalid(Message.of(error)) from None
    except ValueError:
        amount = None
    return (name.strip(), amount) if amount is not None and abs(amount) < 10**12 else (text, None)


async def _find(ctx: Context, entry_id: int) -> Row:
    if row := await ctx.db.fetchrow(f"{ENTRIES_SQL} where e.id = $1 and e.state <> 'duplicate'", entry_id):
        return row
    raise NotFound("no-such-bank-entry", entry=entry_id)


async def _view(db: Db, row: Row) -> BankEntry:
    entry = StoredEntry.of(row)
    payments = await db.fetch(
        f"""select y.id, {PAYER_NAME_SQL.format("y")} as payer, {INTO_ACCOUNT_SQL} as amount,
                   (select invoiceid from invoices where id = y.invoice_id) as invoice
            from {MATCHED_SQL} where m.entry_id = $1 order by y.id""",
        entry.id,
    )
    names = [each["invoice"] or each["payer"] for each in payments]
    return BankEntry(
        **{name: row[name] for name in ("id", "day", "amount", "currency", "state")},
        fee=as_price(row["payout_fees"] or row["fee"], entry.currency),
        **{name: getattr(entry.transaction, name) or None for name in ("original", "name", "iban", "text")},
        reason=row["reason"] and Message(row["reason"]),
        booked_to=[*dict.fromkeys(names)][:5] if row["payout_fees"] is None else [LedgerAccount.CARD_PAYMENTS],
        payments=[MatchedPayment(**each) for each in payments],
        suggestions=await suggestions_for(db, entry) if row["state"] == "unmatched" else [],
    )
