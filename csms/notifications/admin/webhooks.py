"""`csms webhook`: adding, changing, testing and removing webhooks."""

import secrets
from datetime import datetime, timedelta
from typing import Annotated, Literal

import orjson
from pydantic import Field
from yarl import URL

from csms.auth.site_limits import SITE_NAMES_SQL, SITES_HELP, site_ids
from csms.common.errors import Conflict, Invalid, NotFound
from csms.common.http_client import NOT_PUBLIC_REASON, is_internal
from csms.common.messages import Message
from csms.common.values import is_loopback
from csms.db.isolation.tables import PROVIDER
from csms.db.pool import Row, unless_taken
from csms.db.secrets.vault import LOST_KEY_PLACEHOLDER, KeyLost
from csms.events.views import TYPE_HELP, EventTypeNames, event_types_named, event_views
from csms.notifications.webhook_calls import format_secret
from csms.notifications.webhooks import LANE_PREFIX, WebhookSender, discard_waiting, post_event
from csms.operations.changes import Changes
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import Name, Names, Unaudited, Url, Worded
from csms.operations.keyset import KeysetQuery
from csms.operations.owners.labels import OwnerLabel
from csms.operations.pagination import ListQuery

_SECRET_BYTES, _SECRET_OVERLAP, _MAX_WEBHOOKS = 32, timedelta(hours=24), 100
_URL_HELP = "The address to which events are posted."
_SITE_HELP = "Post only the events of these sites. By default, all."


class OneWebhook(Input):
    """Names a webhook."""

    name: Name = Field(description="The name of the webhook.")


class WebhookFields(OneWebhook):
    """The settings of a webhook."""

    url: Annotated[Url | None, Unaudited] = Field(None, description=_URL_HELP)
    allow_http: bool = Field(False, description="Accept an address without TLS. Use this only on a network you trust.")
    type: EventTypeNames | None = Field(None, description=TYPE_HELP)
    site: Names | None = Field(None, description=_SITE_HELP)


class NewWebhook(WebhookFields):
    """A webhook to add."""

    url: Annotated[Url, Unaudited] = Field(description=_URL_HELP)


class WebhookChanges(Changes, WebhookFields):
    """The settings of a webhook to change."""

    enabled: bool | None = Field(None, description="Switch it on or off. While it is off, no events are kept for it.")


class WebhookReplay(OneWebhook):
    """Chooses the past events to post again."""

    after: int = Field(ge=0, le=2**53, description="Post the events that came after the one with this id.")


class Webhook(Output):
    """An address to which events are posted, and how the deliveries are going."""

    name: str
    owner: OwnerLabel = None
    url: Worded = Field(description="The address, without its password and its query.")
    types: list[str] | None = Field(description="The types of event that it gets. It is null for all types.")
    sites: list[str] | None = Field(description=SITES_HELP)
    state: Literal["on", "off", "given-up"]
    waiting: int
    delivered_at: datetime | None = Field(description="When an event was last delivered.")
    failing_since: datetime | None
    last_error: Worded | None


class WebhookSecret(Output):
    """A webhook's new secret."""

    name: str
    secret: str = Field(description="The receiver checks signatures with it. It is shown only once.")


class ReplayQueued(Output):
    """How many past events will be posted again."""

    queued: int
    more_after: int | None = Field(description="If there are more events, replay again after this id.")


class DeliveryReport(Output):
    """Names who has received a test message."""

    delivered_to: str


@operation(
    "webhook add", "POST /webhooks", Role.ADMIN, arguments=["name"], example="crm --url https://crm.example.org/hook"
)
async def add_webhook(ctx: Context, new: NewWebhook) -> WebhookSecret:
    """Post events to another program from now on.

    Each message is signed by the Standard Webhooks rules. The secret for checking that is shown only once.
    """
    if await ctx.db.fetchval("select count(*) from webhooks") >= _MAX_WEBHOOKS:
        raise Conflict("too-many-webhooks", limit=_MAX_WEBHOOKS)
    secret = secrets.token_bytes(_SECRET_BYTES)
    with unless_taken(Message("webhook-exists", name=new.name)):
        insert = "insert into webhooks (name, url, secret) values ($1, '', $2) returning id"
        webhook_id = await ctx.db.fetchval(insert, new.name, ctx.services.vault.encrypt_bytes(secret))
    await _apply(ctx, webhook_id, new)
    return WebhookSecret(name=new.name, secret=format_secret(secret))


@operation("webhook list", "GET /webhooks", Role.ADMIN, columns=["name", "url", "state", "waiting", "last_error"])
async def list_webhooks(ctx: Context, _: NoInput) -> list[Webhook]:
    """List the webhooks, and how their deliveries are going."""
    return await _webhooks(ctx, None)


@operation("webhook show", "GET /webhooks/{name}", Role.ADMIN, example="crm")
async def show_webhook(ctx: Context, one: OneWebhook) -> Webhook:
    """Show a webhook, and how its deliveries are going."""
    return (await _webhooks(ctx, (await _find(ctx, one))["id"]))[0]


@operation("webhook set", "PATCH /webhooks/{name}", Role.ADMIN, example="crm --type session.ended --type invoice")
async def set_webhook(ctx: Context, changes: WebhookChanges) -> Webhook:
    """Change a webhook. The events that wait for it are tried again at once."""
    webhook_id = (await _find(ctx, changes))["id"]
    await _apply(ctx, webhook_id, changes)
    update = """update webhooks set state = coalesce($2, state), failures = 0, failing_since = null, retry_at = null
                where id = $1"""
    await ctx.db.execute(update, webhook_id, {True: "on", False: "off", None: None}[changes.enabled])
    await ctx.db.execute("update outbox set due_at = posted_at where lane = $1", f"{LANE_PREFIX}{webhook_id}")
    if changes.enabled is False:
        await discard_waiting(ctx.db, webhook_id)
    return (await _webhooks(ctx, webhook_id))[0]


@operation("webhook rotate", "POST /webhooks/{name}/rotate", Role.ADMIN, example="crm")
async def rotate_secret(ctx: Context, one: OneWebhook) -> WebhookSecret:
    """Give a webhook a new secret. For 24 hours, each message is signed with the old one as well."""
    webhook, secret = await _find(ctx, one), secrets.token_bytes(_SECRET_BYTES)
    update = "update webhooks set former_secret = secret, former_until = $3, secret = $2 where id = $1"
    await ctx.db.execute(update, webhook["id"], ctx.services.vault.encrypt_bytes(secret), ctx.now + _SECRET_OVERLAP)
    return WebhookSecret(name=webhook["name"], secret=format_secret(secret))


@operation("webhook test", "POST /webhooks/{name}/test", Role.ADMIN, example="crm", calls_external=True)
async def try_webhook(ctx: Context, one: OneWebhook) -> DeliveryReport:
    """Post a test message to a webhook now, and show whether it arrived. Its type is webhook.test."""
    webhook, data = await _find(ctx, one), dict.fromkeys(("site", "charger", "session"))
    payload = orjson.dumps({"id": 0, "type": "webhook.test", "timestamp": ctx.now, "data": data})
    result = await ctx.part(WebhookSender).send(webhook, f"test {secrets.token_hex()}", payload)
    if result.error:
        raise Conflict("webhook-failed", name=webhook["name"], reason=result.error)
    return DeliveryReport(delivered_to=webhook["name"])


@operation("webhook replay", "POST /webhooks/{name}/replay", Role.ADMIN, example="crm --after 0")
async def replay_events(ctx: Context, replay: WebhookReplay) -> ReplayQueued:
    """Post past events again, up to 1,000 at a time. For their ids, see `csms event list`."""
    webhook = await _find(ctx, replay)
    if webhook["state"] != "on":
        raise Conflict("webhook-is-off", name=webhook["name"])
    keyset = KeysetQuery.oldest_first(ListQuery(), "e.position").where("e.position > {}", replay.after)
    keyset.where("e.kind = any({})", event_types_named(webhook["kinds"])).at_sites("e.site_id", webhook["site_ids"])
    events = keyset.page(await event_views(ctx.db, keyset.sql, *keyset.values), lambda event: event.id)
    for event in events:
        await post_event(ctx.db, webhook["id"], event, ctx.now)
    return ReplayQueued(queued=len(events), more_after=events[-1].id if events.next else None)


@operation("webhook remove", "DELETE /webhooks/{name}", Role.ADMIN, example="crm")
async def remove_webhook(ctx: Context, one: OneWebhook) -> Removed:
    """Remove a webhook, and the events that wait for it."""
    webhook = await _find(ctx, one)
    await discard_waiting(ctx.db, webhook["id"])
    await ctx.db.execute("delete from webhooks where id = $1", webhook["id"])
    return Removed(removed=webhook["name"])


async def _find(ctx: Context, one: OneWebhook) -> Row:
    if (webhook := await ctx.db.fetchrow("select * from webhooks where lower(name) = lower($1)", one.name)) is None:
        raise NotFound("no-such-webhook", name=one.name)
    return webhook


async def _apply(ctx: Context, webhook_id: int, fields: WebhookFields) -> None:
    """Store the settings that are given. An empty list of types or of sites stands for all."""
    if fields.url and (url := URL(fields.url)).scheme == "http" and not (fields.allow_http or is_loopback(url.host)):
        raise Invalid("webhook-needs-https", field="url")
    update = """update webhooks set url = coalesce($2, url), kinds = nullif(coalesce($3, kinds), '{}'),
                                    site_ids = nullif(coalesce($4, site_ids), '{}') where id = $1 returning owner_id"""
    sites = fields.site and await site_ids(ctx.db, fields.site)
    stored = fields.url and ctx.services.vault.encrypt(fields.url)
    owner_id = await ctx.db.fetchval(update, webhook_id, stored, fields.type, sites)
    if fields.url and owner_id != PROVIDER and is_internal(URL(fields.url).host or ""):
        raise Invalid(NOT_PUBLIC_REASON, field="url")


async def _webhooks(ctx: Context, webhook_id: int | None) -> list[Webhook]:
    query = f"""select *, kinds as types, {SITE_NAMES_SQL} as sites, owner_label(owner_id) as owner,
                       (select count(*) from outbox where lane = $2 || w.id) as waiting
                from webhooks w where id = coalesce($1, id) order by lower(name)"""
    rows = await ctx.db.fetch(query, webhook_id, LANE_PREFIX)
    return [Webhook(**{**row, "url": _url_without_secrets(ctx, row["url"])}) for row in rows]


def _url_without_secrets(ctx: Context, stored: str) -> Message | str:
    try:
        return str(URL(ctx.services.vault.decrypt(stored)).with_user(None).with_query(None))
    except KeyLost:
        return LOST_KEY_PLACEHOLDER
