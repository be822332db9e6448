"""The one part that takes card payments forward.

Each step begins from what is stored and from a fresh look at the provider, and may be cut short anywhere.
"""

import asyncio
from datetime import datetime, timedelta

from csms.authorization.authorizer import Authorizer
from csms.authorization.decision import ACCESS_CHANGED
from csms.billing.transaction import begin_accounting
from csms.card_payments.accounts import CheckoutAccounts
from csms.card_payments.alerts import update_alerts
from csms.card_payments.booking import book_money
from csms.card_payments.moves import MoneyMove, PaymentClaim, next_move
from csms.card_payments.payments import PAYMENTS_DUE, mark_due
from csms.card_payments.providers.provider import AmountTooSmall, PaymentProvider, PaymentStatus
from csms.card_payments.receipts import post_receipts
from csms.card_payments.recovery import read_news, recover
from csms.card_payments.visits.charging import VisitProgress, steer
from csms.card_payments.visits.documents import close_visit
from csms.common import logs
from csms.common.errors import Unavailable
from csms.common.messages import Message
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.pool import OUTAGE, Row, transaction
from csms.events.log import EVENTS_APPENDED
from csms.notifications.mail import Mailer
from csms.services import Services

_LOOK_AT_HELD = timedelta(minutes=10)  # in case the news is lost that somebody has cancelled it
_READ_NEWS = timedelta(hours=1)
_PAYS_WITHIN, _PAGE_TAKES = timedelta(minutes=5), timedelta(minutes=2)
_ROUND_SECONDS, _MAX_RETRY_SECONDS, _MAX_FAILED_REFUNDS = 30, 600, 3
_HURRIED_SECONDS = 10
_AT_A_TIME = 8  # calls to providers

# It stays due until the step is through, and a hint that comes meanwhile is kept.
_BEGIN_STEP = """update card_payments set hinted = false, looked_at = case when not hinted then looked_at end
                 where id = $1 returning *"""
_END_STEP = """update card_payments set due_at = case when hinted then due_at else $2 end, problem = $3,
                   failing_since = case when $3::jsonb is not null then coalesce(failing_since, $4) end where id = $1"""
_STORE_STATUS = """update card_payments set state = $2, payment_id = coalesce($3, payment_id), looked_at = $6,
                       paid_at = coalesce(paid_at, $4), lapses_at = coalesce($5, lapses_at) where id = $1"""
_TO_CATCH_UP = """select owner_id, recover_since, coalesce(news_until, connected_at) from checkout_accounts
                  where recover_since is not null or coalesce(news_until, connected_at) < $1"""
_WITH_NEW_BILLS = """id in (
    select v.id from bills b join sessions s on s.id = b.session_id
    join visits v on v.authorization_id = s.authorization_id
    where b.id > $1 and b.gross <> 0 and b.driver_id in (select id from drivers where kind = 'visitors')
      and not exists (select from invoice_bills where bill_id = b.id))"""


class PaymentReconciler:
    """Takes the next step for each payment that is due, each in a task of its own."""

    def __init__(
        self, services: Services, tasks: Tasks, accounts: CheckoutAccounts, authorizer: Authorizer, mailer: Mailer
    ) -> None:
        self._services, self._pool, self._clock, self._tasks = services, services.pool, services.clock, tasks
        self._accounts, self._authorizer, self._mailer = accounts, authorizer, mailer
        self._in_progress: set[int] = set()
        self._calls = asyncio.Semaphore(_AT_A_TIME)
        self._latest_bill_id, self._next_round, self._is_in_use = 0, 0.0, True
        self._recovery: asyncio.Task[None] | None = None
        self.task = PeriodicTask("card payments", self._start_steps, services.clock, every_seconds=600)
        services.bus.subscribe(PAYMENTS_DUE, self.task.wake)

    async def _start_steps(self) -> float | None:
        if not self._is_in_use or self._clock.monotonic() >= self._next_round:
            await self._round()
        if not self._is_in_use:
            return None
        now, waiting = self._clock.now(), "due_at is not null and id <> all($2)"
        due = f"select id from card_payments where {waiting} and due_at <= $1 order by due_at"
        for (payment_id,) in await self._pool.fetch(due, now, [*self._in_progress]):
            self._in_progress.add(payment_id)
            self._tasks.spawn_logged("a card payment", self._step(payment_id))
        soonest = f"select min(due_at) from card_payments where {waiting} and due_at > $1"
        due_at = await self._pool.fetchval(soonest, now, [*self._in_progress])
        to_round = max(self._next_round - self._clock.monotonic(), 0.1)
        return min((due_at - now).total_seconds(), to_round) if due_at else to_round

    async def _round(self) -> None:
        """Find corrected bills and lost payments, and update the alerts."""
        self._next_round = self._clock.monotonic() + _ROUND_SECONDS
        use = "select exists (select from checkout_accounts) or exists (select from card_payments)"
        self._is_in_use = await self._pool.fetchval(use)
        if not self._is_in_use:
            return
        # Bills have one writer at a time, so none with a lower id can still come.
        latest = await self._pool.fetchval("select coalesce(max(id), 0) from bills")
        if latest != self._latest_bill_id:
            await mark_due(self._pool, _WITH_NEW_BILLS, self._latest_bill_id)
        self._latest_bill_id = latest
        if not self._recovery or self._recovery.done():
            self._recovery = self._tasks.spawn(self._recover())
        async with transaction(self._pool) as db:
            await update_alerts(db, self._clock.now())
        self._services.bus.publish(EVENTS_APPENDED, None)

    async def _recover(self) -> None:
        try:
            for owner_id, backup, read in await self._pool.fetch(_TO_CATCH_UP, self._clock.now() - _READ_NEWS):
                try:
                    provider = await self._accounts.of_owner(owner_id)
                    if backup:
                        await recover(self._services, provider, owner_id, backup)
                    await read_news(self._services, provider, owner_id, read)
                except Unavailable as failure:
                    logs.warning("the payment provider's news is not read yet", cause=failure)
                    await self._clock.sleep(_MAX_RETRY_SECONDS / 10)
                self.task.wake()
        except Exception:
            logs.exception("reading the payment provider's news failed, and is tried again")

    async def _step(self, payment_id: int) -> None:
        try:
            await self._try_step(payment_id)
        except OUTAGE:
            await self._clock.sleep(2)
        finally:
            self._in_progress.discard(payment_id)
            self.task.wake()

    async def _try_step(self, payment_id: int) -> None:
        """Take one step, and store when the next is due. A provider that is down holds up no start or stop."""
        payment, progress, problem = await self._pool.fetchrow(_BEGIN_STEP, payment_id), None, None
        if payment is None:
            return
        try:
            if payment["state"] != "open":
                progress = await steer(self._services, self._authorizer, payment_id)
            seconds = await self._reconcile(payment, progress)
        except OUTAGE:
            raise
        except Exception as error:
            if not payment["failing_since"]:
                _log(error, payment_id)
            problem = error.message if isinstance(error, Unavailable) else Message("checkout-fault")
            # The longer it has failed, the longer the wait.
            failed_for = self._clock.now() - (payment["failing_since"] or self._clock.now())
            seconds = min(2 + failed_for.total_seconds() / 4, _MAX_RETRY_SECONDS)
            if progress and progress.again_seconds is not None:
                seconds = progress.again_seconds
        now = self._clock.now()
        due_at = None if seconds is None else now + timedelta(seconds=seconds)
        await self._pool.execute(_END_STEP, payment_id, due_at, problem, now)

    async def _reconcile(self, payment: Row, progress: VisitProgress | None) -> float | None:
        """Bring the money in line with the claim. Return the seconds until the next step, or None if it is the last."""
        now, claim = self._clock.now(), _claim(payment, progress)
        again_seconds = progress.again_seconds if progress else None
        if not payment["checkout_id"]:
            return await self._without_page(payment)
        if not _needs_look(payment, claim, now):
            return again_seconds
        provider = await self._accounts.of_owner(payment["owner_id"])
        try:
            # A car that is charging must be checked again soon, however many calls wait.
            async with asyncio.timeout(_HURRIED_SECONDS if progress and not claim else None), self._calls:
                status = await provider.look(payment["checkout_id"])
        except TimeoutError:
            raise Unavailable("checkout-too-slow") from None
        await self._store(payment, status)
        if status.state == "open":
            return 5 if now < payment["created_at"] + _PAYS_WITHIN else 60
        if status.state != payment["state"]:
            return 0  # the claim was made for another state
        status = status._replace(refunded=status.refunded + payment["transferred"])
        if move := next_move(status, claim, payment["amount"], provider.step(payment["currency"])):
            await self._pool.execute("update card_payments set looked_at = null where id = $1", payment["id"])
            async with self._calls:
                await _carry_out(provider, payment, status, move, now)
            return 0
        if progress and progress.claim and progress.claim.is_final:
            async with transaction(self._pool) as db:
                tx = await begin_accounting(db, self._clock.now())
                if (issued := await close_visit(tx, payment)) is None:
                    return 1
                if status.email and self._mailer.is_set_up:
                    await post_receipts(self._services, tx, issued, status.email, payment)
            self._services.bus.publish(EVENTS_APPENDED, None)
        return again_seconds

    async def _without_page(self, payment: Row) -> float | None:
        """Wait for the provider's page of a payment that has just begun. If it never comes, nobody has its address."""
        if self._clock.now() < payment["created_at"] + _PAGE_TAKES:
            return 5
        close = "update card_payments set state = 'closed' where id = $1 and checkout_id is null"
        await self._pool.execute(close, payment["id"])
        return None

    async def _store(self, payment: Row, status: PaymentStatus) -> None:
        values = status.state, status.payment_id, status.paid_at, status.lapses_at, self._clock.now()
        if status.state != "taken":
            await self._pool.execute(_STORE_STATUS, payment["id"], *values)
            return
        async with transaction(self._pool) as db:
            is_new = await book_money(await begin_accounting(db, self._clock.now()), payment, status)
            await db.execute(_STORE_STATUS, payment["id"], *values)
            is_top_up = not await db.fetchval("select true from visits where id = $1", payment["id"])
        if is_new and is_top_up:
            self._services.bus.publish(ACCESS_CHANGED, None)


def _claim(payment: Row, progress: VisitProgress | None) -> PaymentClaim | None:
    """Return what is ours of a visit or a top-up, after any refund that a person has asked for."""
    claim, most = progress.claim if progress else PaymentClaim(payment["amount"]), payment["keep_at_most"]
    if most is None:
        return claim
    return PaymentClaim(min(claim.amount, most) if claim else most)


def _needs_look(payment: Row, claim: PaymentClaim | None, now: datetime) -> bool:
    if payment["state"] == "open" or payment["looked_at"] is None or payment["failing_since"]:
        return True
    if payment["state"] == "held":
        return claim is not None or now > payment["looked_at"] + _LOOK_AT_HELD
    return bool(claim and claim.is_final)


async def _carry_out(
    provider: PaymentProvider, payment: Row, status: PaymentStatus, move: MoneyMove, now: datetime
) -> None:
    """Make one call. A provider repeats its first answer to a key, also if that was an error.

    So the key of what can happen only once anyway is new for each try. That of a refund is new once the last is seen.
    """
    payment_id, currency, key = status.payment_id or "", payment["currency"], f"{payment['reference']} {move.verb}"
    if move.verb == "refund":
        if status.failed_refunds >= _MAX_FAILED_REFUNDS:
            raise Unavailable("checkout-refund-fails", amount=move.amount, currency=currency)
        await provider.refund(payment_id, move.amount, currency, f"{key} {status.refunds}")
        return
    key += f" {now.timestamp():.0f}"
    try:
        if move.verb == "take":
            await provider.take(payment_id, move.amount, currency, key)
            return
    except AmountTooSmall:
        key += " too small"
    await provider.release(payment_id, key)


def _log(error: Exception, payment_id: int) -> None:
    if isinstance(error, Unavailable):
        logs.warning("a card payment is held up, and is tried again", payment=payment_id, cause=error)
    else:
        logs.exception("a card payment failed, and is tried again", error, payment=payment_id)
