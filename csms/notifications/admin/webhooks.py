"""`csms webhook`."""

import secrets
from datetime import timedelta

import orjson
from yarl import URL

from csms.auth.site_limits import SITE_NAMES_SQL, site_ids
from csms.common.errors import Conflict, Invalid, NotFound
from csms.common.values import is_loopback
from csms.db.pool import Row, unless_taken
from csms.db.secrets.vault import LOST_KEY_PLACEHOLDER, KeyLost
from csms.events.views import event_types_named, event_views
from csms.notifications.webhook_calls import shown_secret
from csms.notifications.webhook_fields import (
    Delivered,
    NewWebhook,
    OneWebhook,
    Replay,
    Replayed,
    Webhook,
    WebhookChanges,
    WebhookFields,
    WebhookSecret,
)
from csms.notifications.webhooks import LANE, Webhooks, discard_waiting, post_event
from csms.operations.context import Context
from csms.operations.declare import NoInput, Removed, operation
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.operations.principal import Role

_SECRET_BYTES, _OVERLAP, _MAX_WEBHOOKS = 32, timedelta(hours=24), 100


@operation(
    "webhook add", "POST /webhooks", Role.ADMIN, arguments=["name"], example="crm --url https://crm.example.org/hook"
)
async def add_webhook(ctx: Context, new: NewWebhook) -> WebhookSecret:
    """Post events to a URL from now on, signed as Standard Webhooks. It shows the secret once."""
    if await ctx.db.fetchval("select count(*) from webhooks") >= _MAX_WEBHOOKS:
        raise Conflict(f"there may be at most {_MAX_WEBHOOKS} webhooks")
    secret = secrets.token_bytes(_SECRET_BYTES)
    with unless_taken(f"there is already a webhook {new.name}"):
        webhook_id = await ctx.db.fetchval(
            "insert into webhooks (name, url, secret) values ($1, $2, $3) returning id",
            new.name,
            "",
            ctx.services.vault.encrypt_bytes(secret),
        )
    await _apply(ctx, webhook_id, new)
    return WebhookSecret(name=new.name, secret=shown_secret(secret))


@operation("webhook list", "GET /webhooks", Role.ADMIN, columns=["name", "url", "state", "waiting", "last_error"])
async def list_webhooks(ctx: Context, _: NoInput) -> list[Webhook]:
    """List the webhooks, and how their deliveries are going."""
    return await _webhooks(ctx, None)


@operation("webhook show", "GET /webhooks/{name}", Role.ADMIN, example="crm")
async def show_webhook(ctx: Context, one: OneWebhook) -> Webhook:
    """Show a webhook."""
    return (await _webhooks(ctx, (await _find(ctx, one))["id"]))[0]


@operation("webhook set", "PATCH /webhooks/{name}", Role.ADMIN, example="crm --type session.ended --type invoice")
async def set_webhook(ctx: Context, changes: WebhookChanges) -> Webhook:
    """Change a webhook. What is waiting for it is tried again without delay."""
    webhook_id = (await _find(ctx, changes))["id"]
    await _apply(ctx, webhook_id, changes)
    await ctx.db.execute(
        """update webhooks set state = coalesce($2, state), failures = 0, failing_since = null, retry_at = null
           where id = $1""",
        webhook_id,
        {True: "on", False: "off", None: None}[changes.enabled],
    )
    await ctx.db.execute("update outbox set due_at = posted_at where lane = $1", f"{LANE}{webhook_id}")
    if changes.enabled is False:
        await discard_waiting(ctx.db, webhook_id)
    return (await _webhooks(ctx, webhook_id))[0]


@operation("webhook rotate", "POST /webhooks/{name}/rotate", Role.ADMIN, example="crm")
async def rotate_secret(ctx: Context, one: OneWebhook) -> WebhookSecret:
    """Make a new secret. For 24 hours, each message is signed with the old one as well."""
    webhook, secret = await _find(ctx, one), secrets.token_bytes(_SECRET_BYTES)
    await ctx.db.execute(
        "update webhooks set former_secret = secret, former_until = $3, secret = $2 where id = $1",
        webhook["id"],
        ctx.services.vault.encrypt_bytes(secret),
        ctx.now + _OVERLAP,
    )
    return WebhookSecret(name=webhook["name"], secret=shown_secret(secret))


@operation("webhook test", "POST /webhooks/{name}/test", Role.ADMIN, example="crm", calls_external=True)
async def try_webhook(ctx: Context, one: OneWebhook) -> Delivered:
    """Post a signed message of the type webhook.test now, and say what became of it."""
    webhook, data = await _find(ctx, one), dict.fromkeys(("site", "charger", "session"))
    payload = orjson.dumps({"id": 0, "type": "webhook.test", "timestamp": ctx.now, "data": data})
    outcome = await ctx.part(Webhooks).call(webhook, f"test {secrets.token_hex()}", payload)
    if outcome.error:
        raise Conflict(f"the webhook {webhook['name']}: {outcome.error}")
    return Delivered(delivered_to=webhook["name"])


@operation("webhook replay", "POST /webhooks/{name}/replay", Role.ADMIN, example="crm --after 0")
async def replay(ctx: Context, wanted: Replay) -> Replayed:
    """Post past events again, up to 1,000 at a time. For their ids, see `csms event list`."""
    webhook = await _find(ctx, wanted)
    if webhook["state"] != "on":
        raise Conflict(f"the webhook {webhook['name']} is off; see csms webhook set --enabled")
    chosen = KeysetQuery.oldest_first(ListQuery(), "e.position").where("e.position > {}", wanted.after)
    chosen.where("e.kind = any({})", event_types_named(webhook["kinds"])).at_sites("e.site_id", webhook["site_ids"])
    events = chosen.page(await event_views(ctx.db, chosen.sql, *chosen.values), lambda event: event.id)
    for event in events:
        await post_event(ctx.db, webhook["id"], event, ctx.now)
    return Replayed(queued=len(events), more_after=events[-1].id if events.next else None)


@operation("webhook remove", "DELETE /webhooks/{name}", Role.ADMIN, example="crm")
async def remove_webhook(ctx: Context, one: OneWebhook) -> Removed:
    """Remove a webhook, and what is waiting for it."""
    webhook = await _find(ctx, one)
    await discard_waiting(ctx.db, webhook["id"])
    await ctx.db.execute("delete from webhooks where id = $1", webhook["id"])
    return Removed(removed=webhook["name"])


async def _find(ctx: Context, one: OneWebhook) -> Row:
    if (webhook := await ctx.db.fetchrow("select * from webhooks where lower(name) = lower($1)", one.name)) is None:
        raise NotFound(f"there is no webhook {one.name}; see csms webhook list")
    return webhook


async def _apply(ctx: Context, webhook_id: int, fields: WebhookFields) -> None:
    if fields.url and (url := URL(fields.url)).scheme == "http" and not (fields.allow_http or is_loopback(url.host)):
        raise Invalid("needs https, or else --allow-http", field="url")
    await ctx.db.execute(
        """update webhooks set url = coalesce($2, url), kinds = nullif(coalesce($3, kinds), '{}'),
                               site_ids = nullif(coalesce($4, site_ids), '{}') where id = $1""",
        webhook_id,
        fields.url and ctx.services.vault.encrypt(fields.url),
        fields.type,
        fields.site and await site_ids(ctx.db, fields.site),
    )


async def _webhooks(ctx: Context, only: int | None) -> list[Webhook]:
    rows = await ctx.db.fetch(
        f"""select *, kinds as types, {SITE_NAMES_SQL} as sites,
                   (select count(*) from outbox where lane = $2 || w.id) as waiting
            from webhooks w where id = coalesce($1, id) order by lower(name)""",
        only,
        LANE,
    )
    return [Webhook(**{**row, "url": _shown_url(ctx, row["url"])}) for row in rows]


def _shown_url(ctx: Context, stored: str) -> str:
    try:
        return str(URL(ctx.services.vault.decrypt(stored)).with_user(None).with_query(None))
    except KeyLost:
        return LOST_KEY_PLACEHOLDER
