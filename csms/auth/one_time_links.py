"""One-time links, by which a user chooses a password or signs in."""

import secrets
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from csms.db.pool import Db, transaction
from csms.services import Services

Purpose = Literal["password", "sign-in"]

_LIFETIMES: dict[Purpose, timedelta] = {"password": timedelta(days=3), "sign-in": timedelta(hours=1)}


class OneTimeLink(NamedTuple):
    """A link that works once, until it expires."""

    url: str
    expires_at: datetime


async def issue(services: Services, db: Db, user_id: int, purpose: Purpose) -> OneTimeLink:
    """Make a link for a user. It replaces their earlier one for that purpose."""
    secret, expires_at = secrets.token_urlsafe(24), services.clock.now() + _LIFETIMES[purpose]
    insert = """insert into user_links (user_id, purpose, fingerprint, expires_at) values ($1, $2, $3, $4)
                on conflict (user_id, purpose) do update set fingerprint = $3, expires_at = $4"""
    await db.execute(insert, user_id, purpose, services.hasher.fingerprint(secret.encode()), expires_at)
    return OneTimeLink(f"{services.addresses.public_url}{purpose}/{secret}", expires_at)


async def first_password_link(services: Services) -> str | None:
    """Return a link that sets the password of the user admin, or None once anybody has signed in.

    That user is made at the first start.
    """
    async with transaction(services.pool) as db:
        await db.execute("""insert into users (name, role) select 'admin', 'admin' where not exists (select from users)
               on conflict do nothing""")
        user_id = await db.fetchval("""select id from users where name = 'admin' and removed_at is null
               and not exists (select from users where signed_in_at is not null)""")
        return (await issue(services, db, user_id, "password")).url if user_id else None
