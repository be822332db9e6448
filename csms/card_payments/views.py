"""Visits and top-ups as people see them."""

from datetime import datetime
from decimal import Decimal
from typing import Literal

from pydantic import Field

from csms.card_payments.booking import BOOKED_SQL, DISCOUNT_SQL
from csms.card_payments.visits.charging import IN_REVIEW_SQL, OWN_BILL_SQL, VISIT_SQL
from csms.common.money import round_money
from csms.db.pool import Db, Row
from csms.operations.declare import Output
from csms.operations.fields import Money, Number, Worded
from csms.sessions.views import session_views

VisitState = Literal[
    "paying", "abandoned", "starting", "not-started", "charging", "awaiting-bill", "in-review", "done", "lost"
]
TopUpState = Literal["paying", "abandoned", "paid"]

_VISIT_STATE = f"""case
    when p.state = 'open' then 'paying' when p.state = 'closed' and p.paid_at is null then 'abandoned'
    when v.stage = 'lost' then 'lost'
    when s.id is null then case when v.stage = 'not-started' then 'not-started' else 'starting' end
    when s.ended_at is null then 'charging' when {IN_REVIEW_SQL} then 'in-review'
    when p.due_at is null or documents <> '{{}}' then 'done' else 'awaiting-bill' end"""
_MONEY = "amount", "taken", "refunded", "disputed"


class CardPaymentView(Output):
    """What visits and top-ups have in common."""

    id: int
    created_at: datetime
    reference: str = Field(description="The payment provider shows it too.")
    currency: str
    taken: Money
    refunded: Money
    disputed: Money = Field(description="What the card's bank has taken back.")
    to_refund: Money = Field(description="What is about to be refunded.")
    problem: Worded | None


class VisitView(CardPaymentView):
    """A visitor's charge, with its money."""

    state: VisitState
    site: str | None
    charger: str
    connector: int
    session: int | None
    energy_wh: Number | None
    cost: Money | None
    reserved: Money
    discount: Money = Field(description="What was taken off the cost, since the card has not paid it.")
    cause: str | None = Field(description="Why it has not started, or why it was stopped.")
    receipts: list[str] = Field(description="The numbers of its receipts and credit notes.")


class TopUpView(CardPaymentView):
    """A prepaid driver's payment by card."""

    state: TopUpState
    driver: str
    amount: Money


async def visit_views(db: Db, condition: str, *values: object) -> list[VisitView]:
    """Return the visits `v`, with their payments `p`, that meet an SQL condition."""
    rows = await db.fetch(
        f"""select p.id, p.created_at, p.reference, p.currency, p.amount, p.keep_at_most, p.problem, booked.*,
                   v.charger, v.connector, v.cause, s.id as session, documents as receipts, {_VISIT_STATE} as state,
                   (select name from sites where id = v.site_id) as site, {DISCOUNT_SQL} as discount,
                   (select sum(gross) from bills b where {OWN_BILL_SQL} and b.currency = p.currency) as billed
            from {VISIT_SQL}, {BOOKED_SQL}, lateral (select array(
                select invoiceid from invoices i where card_payment_id = p.id order by i.id)) its (documents)
            where {condition}""",
        *values,
    )
    ids = [row["session"] for row in rows if row["session"]]
    sessions = {each.id: each for each in await session_views(db, "s.id = any($1)", ids, limit=len(ids))} if ids else {}

    def view(row: Row) -> VisitView:
        session, amounts = sessions.get(row["session"]), _amounts(row)
        cost = row["billed"] if row["billed"] is not None or row["state"] == "done" else session and session.cost
        used = {"energy_wh": session and session.energy_wh, "cost": cost, "reserved": amounts["amount"]}
        return VisitView(**{**row, **amounts, **used, "discount": round_money(row["discount"], row["currency"])})

    return [*map(view, rows)]


async def top_up_views(db: Db, condition: str, *values: object) -> list[TopUpView]:
    """Return the top-ups `p`, of the drivers `d`, that meet an SQL condition."""
    rows = await db.fetch(
        f"""select p.id, p.created_at, p.reference, p.currency, p.amount, p.keep_at_most, p.problem, booked.*,
                   d.name as driver,
                   case p.state when 'taken' then 'paid' when 'closed' then 'abandoned' else 'paying' end as state
            from card_payments p join drivers d on d.id = p.driver_id and d.kind = 'driver', {BOOKED_SQL}
            where {condition}""",
        *values,
    )
    return [TopUpView(**{**row, **_amounts(row)}) for row in rows]


def _amounts(row: Row) -> dict[str, Decimal]:
    kept = row["taken"] - row["refunded"] - row["disputed"]
    ours = min(each for each in (kept, row["keep_at_most"], row.get("billed")) if each is not None)
    amounts = {name: row[name] for name in _MONEY} | {"to_refund": kept - ours}
    return {name: round_money(amount, row["currency"]) for name, amount in amounts.items()}
