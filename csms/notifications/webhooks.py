"""Queues events in the outbox, and delivers them from there to each webhook."""

import contextlib
import random
from datetime import datetime, timedelta

import aiohttp

from csms.common import logs
from csms.common.errors import Unavailable
from csms.common.http_client import BLOCKED_REASON, NOT_PUBLIC_REASON
from csms.common.messages import Message
from csms.common.rate_limit import back_off_seconds
from csms.db.isolation.connections import OwnerPool
from csms.db.isolation.tables import PROVIDER
from csms.db.outbox import OutboxMessage, Receipt, nothing_to_store, post
from csms.db.pool import Connection, Db, Row
from csms.db.secrets.vault import KeyLost
from csms.events.log import Event
from csms.events.views import EventView, event_types_named, event_views
from csms.notifications.webhook_calls import DeliveryResult, call, signed_headers
from csms.services import Services

KIND, LANE_PREFIX = "webhook", "webhook "  # a webhook's lane in the outbox is this prefix and its id
_GIVE_UP_AFTER = timedelta(days=3)
_MAX_BACK_OFF_SECONDS, _RECHECK_SECONDS = 300, 5


async def post_event(db: Db, webhook_id: int, event: EventView, now: datetime) -> None:
    """Queue an event for a webhook. Its payload is stored as text, so that every attempt signs the same bytes."""
    body = {"webhook": webhook_id, "event": event.id, "payload": event.model_dump_json(), "posted": now.timestamp()}
    await post(db, OutboxMessage(f"{LANE_PREFIX}{webhook_id}", KIND, body), now)


async def discard_waiting(db: Db, webhook_id: int) -> None:
    """Drop the events that wait for a webhook."""
    await db.execute("delete from outbox where lane = $1", f"{LANE_PREFIX}{webhook_id}")


class WebhookSender:
    """Delivers events to webhooks. It backs off from one that fails, and gives it up after three days."""

    def __init__(self, services: Services, http: aiohttp.ClientSession, public_http: aiohttp.ClientSession) -> None:
        self._services, self._pool, self._clock = services, services.pool, services.clock
        self._http, self._public_http = http, public_http

    async def on_event(self, db: Connection, event: Event) -> None:
        """Queue an event for each webhook that wants it."""
        query = """select id, kinds, owner_id from webhooks
                   where state = 'on' and (site_ids is null or $1 = any(site_ids))
                   and (owner_id = $2 or $1::bigint is null or owner_id = (select owner_id from sites where id = $1))"""
        for webhook_id, kinds, owner_id in await db.fetch(query, event.site_id, PROVIDER):
            if event.kind in event_types_named(kinds):
                seen = db if owner_id == PROVIDER else OwnerPool(self._pool, owner_id)
                for view in await event_views(seen, "e.position = $1", event.position):
                    await post_event(db, webhook_id, view, self._clock.now())

    async def deliver(self, message: OutboxMessage) -> Receipt:
        """Send an event from the outbox. Raises `Unavailable` to have it tried again."""
        body, webhook = message.body, await self._wait_for_retry(message.body["webhook"])
        if webhook is None:
            return nothing_to_store
        result = await self.send(webhook, f"event {body['event']}", body["payload"].encode())
        if result.error:
            await self._record_failure(webhook, result)
            if self._clock.now().timestamp() > body["posted"] + _GIVE_UP_AFTER.total_seconds():
                logs.warning("an event is no longer offered to a webhook", webhook=webhook["name"], id=body["event"])
                return nothing_to_store
            raise Unavailable("webhook-failed", name=webhook["name"], reason=result.error)

        async def delivered(db: Connection) -> None:
            update = """update webhooks set delivered_at = $2, failures = 0, failing_since = null, last_error = null
                        where id = $1"""
            await db.execute(update, webhook["id"], self._clock.now())

        return delivered

    async def send(self, webhook: Row, topic: str, payload: bytes) -> DeliveryResult:
        """Sign a payload and post it now.

        The message's id comes from `topic`, so it is the same in a replay, and differs between installations.
        """
        now, message_id = self._clock.now(), "msg_" + self._services.hasher.fingerprint(topic.encode()).hex()[-32:]
        former = [webhook["former_secret"]] if webhook["former_secret"] and now < webhook["former_until"] else []
        vault = self._services.vault
        try:
            url, secrets = vault.decrypt(webhook["url"]), [vault.decrypt_bytes(webhook["secret"])]
        except KeyLost as loss:
            return DeliveryResult(Message("webhook-secrets-lost", reason=loss))
        with contextlib.suppress(KeyLost):  # a former secret may have been rotated because its key was lost
            secrets += map(vault.decrypt_bytes, former)
        headers = signed_headers(secrets, message_id, now, payload)
        if webhook["owner_id"] == PROVIDER:
            return await call(self._http, url, headers, payload)
        result = await call(self._public_http, url, headers, payload)
        return DeliveryResult(NOT_PUBLIC_REASON) if result.error is BLOCKED_REASON else result

    async def _wait_for_retry(self, webhook_id: int) -> Row | None:
        """Wait until a webhook may be called, and return it, or None if it is off or gone.

        The whole lane waits, so that a receiver which is down is not called for each event that it has missed.
        """
        while webhook := await self._pool.fetchrow("select * from webhooks where id = $1 and state = 'on'", webhook_id):
            left = (webhook["retry_at"] - self._clock.now()).total_seconds() if webhook["retry_at"] else 0
            if left <= 0:
                break
            await self._clock.sleep(min(left, _RECHECK_SECONDS))
        return webhook

    async def _record_failure(self, webhook: Row, result: DeliveryResult) -> None:
        now = self._clock.now()
        since = webhook["failing_since"] or now
        seconds = back_off_seconds(webhook["failures"] + 1, max_seconds=_MAX_BACK_OFF_SECONDS) * random.uniform(0.8, 1)
        retry_at = now + timedelta(seconds=max(seconds, result.retry_seconds))
        state = "given-up" if result.is_gone or now > since + _GIVE_UP_AFTER else "on"
        update = """update webhooks set failures = failures + 1, failing_since = $3, retry_at = $4, last_error = $5,
                    state = $6 where id = $1 and url = $2 and state = 'on' returning state"""
        state = await self._pool.fetchval(update, webhook["id"], webhook["url"], since, retry_at, result.error, state)
        if state == "given-up":
            await discard_waiting(self._pool, webhook["id"])
