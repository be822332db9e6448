"""What an unmatched entry might be, for a person to choose from."""

from datetime import date

from pydantic import Field

from csms.billing.bank.booking import StoredEntry
from csms.billing.bank.earlier_payments import of_same_amount
from csms.billing.bank.matching import named_invoices
from csms.billing.bank.references import phrases
from csms.billing.rent.invoices import WITH_RENT_SQL
from csms.common.messages import Message
from csms.db.pool import Db
from csms.operations.declare import Output
from csms.operations.fields import Money, Worded

_MOST = 3
PAYER_NAME_SQL = """coalesce((select name from drivers where id = {0}.driver_id),
                    (select provider_id from peers where id = {0}.peer_id))"""


class MatchSuggestion(Output):
    """A payment that is booked already, or else an invoice, or else a driver."""

    payer: str
    payment: int | None = None
    paid_on: date | None = None
    invoice: str | None = None
    invoice_id: int | None = None
    owed: Money | None = None
    reason: Worded = Field(description="Why it is suggested.")


async def suggestions_for(db: Db, entry: StoredEntry) -> list[MatchSuggestion]:
    """Return the likeliest matches for an entry, the best first."""
    told = entry.transaction
    if told.is_batch:
        return []
    named = [each for each in await named_invoices(db, entry) if each["currency"] == entry.currency]
    drivers = await db.fetch(
        """select id, name, iban is not distinct from $2 as has_iban, with_rent from drivers
           where owner_id = $1 and kind = 'driver'
             and (iban = $2 or squeezed(name) = any($3) or squeezed(legal_name) = any($3)) order by 3 desc, id""",
        entry.owner_id,
        told.iban,
        [p for text in (told.name, " ".join(told.name.split()[::-1]), told.text) for p in phrases(text) if len(p) > 2],
    )
    why = {each["id"]: Message("bank-same-iban" if each["has_iban"] else "bank-same-name") for each in drivers}
    likely = {*why, *(each["driver_id"] for each in named)} - {None}
    named_ids = [each["id"] for each in named]

    found: list[tuple[int, MatchSuggestion]] = []  # each with its rank
    payments = await of_same_amount(db, entry)
    theirs = [each for each in payments if each["driver_id"] in likely or each["invoice_id"] in named_ids]
    for each in (theirs or payments)[:_MOST]:
        payer = await db.fetchval(f"select {PAYER_NAME_SQL.format('y')} from payments y where id = $1", each["id"])
        facts = {"payer": payer, "payment": each["id"], "paid_on": each["paid_on"]}
        found.append((0 if theirs else 4, MatchSuggestion(**facts, reason=Message("bank-same-amount"))))
    invoices = await db.fetch(
        f"""select i.*, {PAYER_NAME_SQL.format("i")} as payer from invoices i
            where owner_id = $1 and currency = $2 and not credit_note and (id = any($4) or owed <> 0
                  and (owed = $3 and direction = 'sent' or owed = -$3::numeric and direction = 'received'))
              and (owed >= $3 or not {WITH_RENT_SQL})
            order by id = any($4) desc, driver_id = any($5) is true desc, id limit {_MOST}""",
        entry.owner_id,
        entry.currency,
        entry.paid,
        named_ids,
        [*why],
    )
    for each in invoices:
        rank, reason = (2, why[each["driver_id"]]) if each["driver_id"] in why else (5, Message("bank-same-amount"))
        rank, reason = (1, Message("bank-names-it")) if each["id"] in named_ids else (rank, reason)
        facts = {"payer": each["payer"], "invoice": each["invoiceid"], "invoice_id": each["id"], "owed": each["owed"]}
        found.append((rank, MatchSuggestion(**facts, reason=reason)))
    # A suggestion books the whole entry, and a tenant's rent is not their credit.
    left_out = {each["driver_id"] for each in invoices} | {each["id"] for each in drivers if each["with_rent"]}
    found += [(3, MatchSuggestion(payer=d["name"], reason=why[d["id"]])) for d in drivers if d["id"] not in left_out]
    # An amount alone is offered only where nothing else is known.
    found = [pair for pair in found if pair[0] < 4] or found
    return [suggestion for _, suggestion in sorted(found, key=lambda pair: pair[0])[:_MOST]]
