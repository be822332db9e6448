"""From the event log to the outbox, and from there to each webhook."""

import contextlib
import random
from datetime import datetime, timedelta

import aiohttp

from csms.common import logs
from csms.common.errors import Unavailable
from csms.common.rate_limit import back_off_seconds
from csms.db.outbox import OutboxMessage, Receipt, post
from csms.db.pool import Connection, Db, Row
from csms.db.secrets.vault import KeyLost
from csms.events.log import Event
from csms.events.views import EventView, event_types_named, event_views
from csms.notifications import webhook_calls
from csms.notifications.webhook_calls import DeliveryResult
from csms.services import Services

KIND, LANE = "webhook", "webhook "  # and its key
PATIENCE = timedelta(days=3)

_MAX_BACK_OFF_SECONDS, _LOOK_AGAIN_SECONDS = 300, 5


async def post_event(db: Db, webhook_id: int, event: EventView, now: datetime) -> None:
    # As text, so that every attempt signs the same bytes.
    body = {"webhook": webhook_id, "event": event.id, "payload": event.model_dump_json(), "posted": now.timestamp()}
    await post(db, OutboxMessage(f"{LANE}{webhook_id}", KIND, body), now)


async def discard_waiting(db: Db, webhook_id: int) -> None:
    await db.execute("delete from outbox where lane = $1", f"{LANE}{webhook_id}")


async def nothing_to_store(_: Connection) -> None:
    pass


class Webhooks:
    def __init__(self, services: Services, http: aiohttp.ClientSession) -> None:
        self._services, self._pool, self._clock, self._http = services, services.pool, services.clock, http

    async def on_event(self, db: Connection, event: Event) -> None:
        rows = await db.fetch(
            "select id, kinds from webhooks where state = 'on' and (site_ids is null or $1 = any(site_ids))",
            event.site_id,
        )
        if wanting := [row["id"] for row in rows if event.kind in event_types_named(row["kinds"])]:
            (view,) = await event_views(db, "e.position = $1", event.position)
            for webhook_id in wanting:
                await post_event(db, webhook_id, view, self._clock.now())

    async def deliver(self, letter: OutboxMessage) -> Receipt:
        body, webhook = letter.body, await self._once_rested(letter.body["webhook"])
        if webhook is None:
            return nothing_to_store
        outcome = await self.call(webhook, f"event {body['event']}", body["payload"].encode())
        if outcome.error:
            await self._failed(webhook, outcome)
            if self._clock.now().timestamp() > body["posted"] + PATIENCE.total_seconds():
                logs.warning("an event is no longer offered to a webhook", webhook=webhook["name"], id=body["event"])
                return nothing_to_store
            raise Unavailable(f"the webhook {webhook['name']}: {outcome.error}")

        async def delivered(db: Connection) -> None:
            await db.execute(
                """update webhooks set delivered_at = $2, failures = 0, failing_since = null, last_error = null
                   where id = $1""",
                webhook["id"],
                self._clock.now(),
            )

        return delivered

    async def call(self, webhook: Row, about: str, payload: bytes) -> DeliveryResult:
        """The message's id is the same for the same event, also in a replay, and differs between installations."""
        now, message_id = self._clock.now(), "msg_" + self._services.hasher.fingerprint(about.encode()).hex()[-32:]
        former = [webhook["former_secret"]] if webhook["former_secret"] and now < webhook["former_until"] else []
        vault = self._services.vault
        try:
            url, secrets = vault.decrypt(webhook["url"]), [vault.decrypt_bytes(webhook["secret"])]
        except KeyLost as loss:
            return DeliveryResult(f"{loss}; put that back, or see csms webhook set --url and csms webhook rotate")
        with contextlib.suppress(KeyLost):  # it has just been replaced for that very reason
            secrets += map(vault.decrypt_bytes, former)
        return await webhook_calls.call(
            self._http, url, webhook_calls.signed_headers(secrets, message_id, now, payload), payload
        )

    async def _once_rested(self, webhook_id: int) -> Row | None:
        """The whole lane waits, so that a receiver which is down is not called for each event that it has missed."""
        while webhook := await self._pool.fetchrow("select * from webhooks where id = $1 and state = 'on'", webhook_id):
            left = (webhook["retry_at"] - self._clock.now()).total_seconds() if webhook["retry_at"] else 0
            if left <= 0:
                break
            await self._clock.sleep(min(left, _LOOK_AGAIN_SECONDS))
        return webhook

    async def _failed(self, webhook: Row, outcome: DeliveryResult) -> None:
        now = self._clock.now()
        since = webhook["failing_since"] or now
        seconds = back_off_seconds(webhook["failures"] + 1, max_seconds=_MAX_BACK_OFF_SECONDS) * random.uniform(0.8, 1)
        state = await self._pool.fetchval(
            """update webhooks set failures = failures + 1, failing_since = $3, retry_at = $4,
               last_error = $5, state = $6 where id = $1 and url = $2 and state = 'on' returning state""",
            webhook["id"],
            webhook["url"],
            since,
            now + timedelta(seconds=max(seconds, outcome.retry_seconds)),
            outcome.error,
            "given-up" if outcome.is_gone or now > since + PATIENCE else "on",
        )
        if state == "given-up":
            await discard_waiting(self._pool, webhook["id"])
