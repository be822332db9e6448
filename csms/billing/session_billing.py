"""Billing charging sessions at our chargers. All such billing goes through `bill_sessions`."""

from collections.abc import Sequence
from typing import NamedTuple

from csms.accounts.ledger import Payer
from csms.accounts.peers import EXPECTS_EVERY_BILL_SQL
from csms.billing.bills import BillEntry, book, credit_for, new_billid, to_employers
from csms.billing.invoices.sent import issue_credit_notes, queue_for_invoicing
from csms.billing.model import Bill
from csms.billing.transaction import AccountingTransaction
from csms.common import logs
from csms.common.text import printable
from csms.db.isolation.connections import across_owners
from csms.db.pool import Db, Row
from csms.sessions.cost.session_costs import COST_SQL, PricedSession, price_sessions
from csms.sessions.flags import OF_PRICING, Flag
from csms.tariffs.ocpi import free_of_charge
from csms.tariffs.pricing.calculation import Unpriced
from csms.tariffs.pricing.rounding import rounded_cost
from csms.tariffs.versions import USUAL_CURRENCY_SQL, agreed_sql, applying_sql, groups_sql, version_sql

_AT_A_TIME = 200
# A card that was refused, and got no energy, owes no fee.
_TURNED_AWAY = "s.token_status <> 'accepted' and not s.began_offline and s.energy_wh = 0"
# A bill is replaced only if one of these changes, or its payer.
_COMPARED_FIELDS = ("userid", "start", "end", "energy_wh", "currency", "amount_excl_vat", "amount", "reverse_charge")


class BillingChange(NamedTuple):
    """What billing did for one charging session: the bill that it credited, and the one that it issued."""

    session_id: int
    credited: Bill | None
    issued: Bill | None


async def bill_sessions(
    tx: AccountingTransaction, session_ids: Sequence[int], *, approving: bool = False
) -> list[BillingChange]:
    """Create or correct the bills for charging sessions, and return what changed. Calling it again changes nothing.

    A bill that is no longer right is credited and replaced. A session that is running or waits for review is left.
    What pricing finds doubtful becomes a flag. With `approving`, a person has just seen the amounts.
    """
    changes = []
    async with across_owners(tx.db):  # the payer may be in other books than the site's owner's
        for first in range(0, len(session_ids), _AT_A_TIME):
            changes += await _bill(tx, session_ids[first : first + _AT_A_TIME], approving)
    return changes


async def record_review(tx: AccountingTransaction, session_ids: list[int], review: str, note: str | None) -> None:
    """Store a person's decision on charging sessions, approve all their flags, and bill or credit them to match."""
    await tx.db.execute(
        """update sessions set review = $2, approved_flags = flags, review_note = coalesce($3, review_note),
                               awaits_events = false where id = any($1)""",
        session_ids,
        review,
        note,
    )
    await bill_sessions(tx, session_ids, approving=True)


async def choose_tariffs_again(db: Db, session_ids: Sequence[int]) -> None:
    """Give each session the version at its start: of the tariff that a person chose, or else of the assigned one."""
    update = f"""update sessions s set tariff_version_id = case when s.corrected_tariff_id is null
                     then coalesce({agreed_sql("s")}, {applying_sql("s", "s.started_at", "s.group_ids")})
                     else {version_sql("s.corrected_tariff_id", "s.started_at")} end
                 where id = any($1)"""
    async with across_owners(db) as whole:  # a guest may have a tariff of the provider's
        await whole.execute(update, session_ids)


async def _bill(tx: AccountingTransaction, session_ids: Sequence[int], approving: bool) -> list[BillingChange]:
    ended = await tx.db.fetch(
        f"""select {COST_SQL}, s.userid, s.peer_id, s.driver_id, s.authorization_id, s.bill_id, s.review,
                   s.flags as known_flags, s.approved_flags as known_approvals, {_TURNED_AWAY} as turned_away,
                   (select gross from bills where id = s.bill_id) as billed,
                   (select ocpp_id from chargers where id = s.charger_id),
                   (select authid from authorizations where id = s.authorization_id),
                   (select timezone from sites where id = s.site_id),
                   (select {USUAL_CURRENCY_SQL} from peers p
                    where id = s.peer_id and s.tariff_version_id is null and {EXPECTS_EVERY_BILL_SQL}) as free_in
            from sessions s where s.id = any($1) and s.ended_at is not null
             and (s.review is not distinct from 'void' or not s.awaits_events)
            order by s.id for no key update""",
        session_ids,
    )
    billable = [s for s in ended if s["review"] != "void" and (s["peer_id"] or s["driver_id"]) and not s["turned_away"]]
    priced = await price_sessions(tx.db, billable)
    priced |= {
        s["id"]: PricedSession(free_of_charge(s["free_in"]), rounded_cost([], s["free_in"]))
        for s in billable
        if s["free_in"]
    }
    sessions = [s for s in ended if s["review"] == "void" or await _is_clear(tx, s, priced.get(s["id"]), approving)]
    booked = await tx.db.fetch("select * from bills where id = any($1)", [s["bill_id"] for s in sessions])
    current = {row["session_id"]: row for row in booked}
    made = [entry for s in sessions if (entry := _entry(tx, s, priced.get(s["id"])))]
    wanted = {entry.session_id: entry for entry in await to_employers(tx.db, made)}
    changes, credits, entries = [], [], []
    for session in sessions:
        new, old = wanted.get(session["id"]), current.get(session["id"])
        old_bill = Bill.model_validate(old["document"]) if old else None
        if old and old_bill and new and _same(new, old, old_bill):
            continue
        if old or new:
            changes.append(BillingChange(session["id"], old_bill, new.bill if new else None))
        credits += [credit_for(old)] if old else []
        entries += [new] if new else []
    if not changes:
        return []
    credit_ids, bill_ids = await book(tx, credits), await book(tx, entries)
    by_session = dict(zip((entry.session_id for entry in entries), bill_ids, strict=True))
    await tx.db.executemany(
        f"""update sessions s set bill_id = $2, group_ids = coalesce(group_ids, {groups_sql("s.driver_id")})
            where id = $1""",
        [(change.session_id, by_session.get(change.session_id)) for change in changes],
    )
    await issue_credit_notes(tx, [key for key, entry in zip(credit_ids, credits, strict=True) if entry.payer.peer_id])
    to_invoice = [by_session[entry.session_id] for entry in entries if entry.payer.peer_id and entry.bill.amount]
    await queue_for_invoicing(tx, to_invoice)
    return changes


async def _is_clear(
    tx: AccountingTransaction, session: Row, priced: PricedSession | Unpriced | None, approving: bool
) -> bool:
    """Update a charging session's pricing flags, and say whether no flag holds its bill back."""
    known, known_approvals = set(session["known_flags"]), set(session["known_approvals"])
    flags, approved = known - OF_PRICING, known_approvals
    if isinstance(priced, PricedSession):
        flags |= priced.doubts
        if not approving and priced.cost.gross > (session["billed"] or 0):  # a smaller amount was approved
            approved = approved - {Flag.UNUSUAL_AMOUNT}
    if (flags, approved) != (known, known_approvals):
        update = "update sessions set flags = $2, approved_flags = $3 where id = $1"
        await tx.db.execute(update, session["id"], sorted(flags), sorted(approved))
    return flags <= approved


def _same(new: BillEntry, old: Row, old_bill: Bill) -> bool:
    same_content = all(getattr(new.bill, name) == getattr(old_bill, name) for name in _COMPARED_FIELDS)
    return same_content and (new.payer, new.charged_by_id) == (Payer.of(old), old["charged_by_id"])


def _entry(tx: AccountingTransaction, session: Row, priced: PricedSession | Unpriced | None) -> BillEntry | None:
    if not isinstance(priced, PricedSession):
        if priced and session["peer_id"]:
            logs.warning("a guest's charging is not billed yet", session=session["id"], cause=priced)
        return None
    tariff, cost = priced.tariff, priced.cost
    fields = {
        "billid": new_billid(),
        "userid": printable(session["userid"] or "-")[:255],
        "cpid": session["ocpp_id"],
        "start": session["started_at"],
        "end": session["ended_at"],
        "energy_wh": session["energy_wh"],
        "currency": cost.currency,
        "amount_excl_vat": cost.net,
        "amount": cost.gross,
        "lines": cost.lines,
    }
    if session["peer_id"]:
        fields["tariff"] = tariff.as_json()
        fields |= {"authid": session["authid"]} if session["authid"] else {"offline": True}
        fields |= {"reverse_charge": True} if session["reverse_charge"] else {}
    month = tx.month(session["ended_at"], session["timezone"])
    return BillEntry(Bill(**fields), "sent", month, Payer.of(session), session["id"], session["authorization_id"])
