"""Who is on a driver's page. A personal link signs a device in, and each device then has a secret of its own."""

import secrets
from datetime import timedelta

from csms.accounts.page_access import end_page_access
from csms.authorization.tokens.holders import give_first_token
from csms.db.pool import Db, transaction
from csms.operations.context import Context
from csms.operations.principal import Principal
from csms.services import Services

MAX_AGE = timedelta(days=400)  # the longest that browsers keep a cookie
MAX_DEVICES = 20

_RECORD_USE_EVERY = timedelta(minutes=10)  # so that a live page does not write every second


def fingerprint(services: Services, secret: str) -> bytes:
    """Return what is stored of a link's or a sign-in's secret."""
    return services.hasher.fingerprint(secret.encode(errors="replace"))


async def make_link(ctx: Context, driver_id: int, *, by_email: bool = False) -> str:
    """Return a driver's new personal link. Their earlier link and all their sign-ins end."""
    secret = secrets.token_urlsafe(24)
    await end_page_access(ctx.db, driver_id)
    insert = "insert into driver_links (driver_id, fingerprint, made_at, by_email) values ($1, $2, $3, $4)"
    await ctx.db.execute(insert, driver_id, fingerprint(ctx.services, secret), ctx.now, by_email)
    await open_page(ctx, driver_id)
    return f"{ctx.services.addresses.public_url}me/link/{secret}"


async def open_page(ctx: Context, driver_id: int) -> None:
    """Let a driver use their page, with a token to start chargers if they are due one."""
    await give_first_token(ctx, driver_id)
    await ctx.db.execute("update drivers set page = 'open' where id = $1", driver_id)


async def signed_in_driver(services: Services, secret: str) -> Principal | None:
    """Return the driver who is signed in with this secret, or None."""
    now, key = services.clock.now(), fingerprint(services, secret)
    query = """select d.id, d.name, s.used_at from driver_sign_ins s join drivers d on d.id = s.driver_id
               where s.fingerprint = $1 and s.used_at > $2"""
    if (row := await services.pool.fetchrow(query, key, now - MAX_AGE)) is None:
        return None
    if now - row["used_at"] > _RECORD_USE_EVERY:
        await services.pool.execute("update driver_sign_ins set used_at = $2 where fingerprint = $1", key, now)
    return Principal.of_driver(row["id"], row["name"])


async def sign_in_by_link(services: Services, link: str, present: str) -> str | None:
    """Return a device's secret, or None if there is no such link. `present` is the secret that it has now."""
    secret, key = secrets.token_urlsafe(32), fingerprint(services, link)
    async with transaction(services.pool) as db:
        found = await db.fetchrow("select driver_id, by_email from driver_links where fingerprint = $1 for share", key)
        if found is None:
            return None
        # Somebody who uses the link as a bookmark stays one device.
        again = "select true from driver_sign_ins where fingerprint = $1 and driver_id = $2 and used_at > $3"
        if await db.fetchval(again, fingerprint(services, present), found[0], services.clock.now() - MAX_AGE):
            return present
        await add_sign_in(services, db, found["driver_id"], secret, by_email=found["by_email"])
    return secret


async def add_sign_in(services: Services, db: Db, driver_id: int, secret: str, *, by_email: bool) -> None:
    """Sign a device in. If the driver then has too many, the one that was unused for longest is signed out."""
    delete = """delete from driver_sign_ins where fingerprint in (
                    select fingerprint from driver_sign_ins where driver_id = $1 order by used_at desc offset $2)"""
    await db.execute(delete, driver_id, MAX_DEVICES - 1)
    insert = """insert into driver_sign_ins (fingerprint, driver_id, by_email, began_at, used_at)
                values ($1, $2, $3, $4, $4)"""
    await db.execute(insert, fingerprint(services, secret), driver_id, by_email, services.clock.now())


async def sign_out(services: Services, secret: str) -> None:
    """End the sign-in that has this secret."""
    await services.pool.execute("delete from driver_sign_ins where fingerprint = $1", fingerprint(services, secret))
