"""Alerts about the card payments that need a person."""

from datetime import datetime, timedelta

from csms.card_payments.booking import BOOKED_SQL, DISCOUNT_SQL
from csms.card_payments.visits.charging import IN_REVIEW_SQL, TAKE_BEFORE
from csms.common.messages import Message
from csms.common.money import from_euros
from csms.db.pool import Connection, Row
from csms.events.alert_types import AlertKey, AlertType
from csms.events.alerts import sync_alerts
from csms.sessions.cost.session_costs import costs_where

_FAILS_FOR = timedelta(minutes=15)
_LOSS_SHOWN = timedelta(days=14)  # nothing can clear these but time
_SMALL_EUROS = 1  # such as an amount under the provider's minimum

_IN_TROUBLE = f"""
    select p.id, p.reference, p.state, p.amount, p.currency, p.problem, v.id is not null as is_visit, v.stage,
           v.site_id, s.id as session_id, p.failing_since < $2 as fails, {IN_REVIEW_SQL} as in_review, booked.*,
           {DISCOUNT_SQL} as discount, v.charger, s.ended_at is null and v.cause is not null as is_stopping,
           s.bill_id is null and s.review is distinct from 'void' and p.lapses_at < $3 as is_late
    from card_payments p left join visits v using (id) left join sessions s on s.authorization_id = v.authorization_id,
         {BOOKED_SQL}
    where p.id in (select id from card_payments where due_at is not null
                   union select id from card_payments where paid_at > $1
                   union select card_payment_id from payments
                         where card_payment_id is not null and amount < 0 and paid_at > $1)"""
_SITES_WITH_ALERTS = "select distinct site_id from alerts where cleared_at is null and condition = $1"


async def update_alerts(db: Connection, now: datetime) -> None:
    """Open and clear the alerts, each at the site of its visit."""
    by_site: dict[int | None, dict[AlertKey, Message]] = {
        site_id: {} for (site_id,) in await db.fetch(_SITES_WITH_ALERTS, AlertType.CARD_PAYMENT)
    }
    for payment in await db.fetch(_IN_TROUBLE, now - _LOSS_SHOWN, now - _FAILS_FOR, now + TAKE_BEFORE):
        if text := await _trouble(db, payment):
            subject = f"{'visit' if payment['is_visit'] else 'top-up'} {payment['id']}"
            by_site.setdefault(payment["site_id"], {})[AlertType.CARD_PAYMENT, subject] = text
    for site_id, present in by_site.items():
        await sync_alerts(db, site_id, present, now, among=[AlertType.CARD_PAYMENT])


async def _trouble(db: Connection, payment: Row) -> Message | None:
    if payment["fails"] and payment["state"] != "open":
        return Message.of(payment["problem"])
    if payment["session_id"] and payment["is_stopping"]:
        costs = await costs_where(db, "s.id = $1", payment["session_id"])
        if any(cost.gross > payment["amount"] for _, cost in costs):
            return Message("visit-goes-on", charger=payment["charger"])
    if payment["disputed"]:
        values = {"amount": payment["disputed"], "currency": payment["currency"], "reference": payment["reference"]}
        return Message("checkout-disputed", **values)
    if payment["stage"] == "lost" and (payment["state"] == "held" or payment["taken"] > payment["refunded"]):
        return Message("visit-lost", reference=payment["reference"])
    if payment["session_id"] and (payment["in_review"] or payment["is_late"]):
        return Message("visit-needs-review", session=payment["session_id"])
    if payment["discount"] >= from_euros(_SMALL_EUROS, payment["currency"]) and not payment["refunded"]:
        return Message("visit-unpaid", amount=payment["discount"], currency=payment["currency"])
    return None
