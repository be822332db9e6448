"""Signing users in and out. A sign-in is a secret for the browser to keep, of which we store a fingerprint."""

import secrets
from datetime import timedelta

from csms.auth import passwords
from csms.auth.login_throttle import LoginThrottle
from csms.auth.one_time_links import Purpose
from csms.common import logs
from csms.common.errors import Invalid, NotFound, Unauthenticated
from csms.common.text import printable
from csms.db.pool import Connection, Db, Row, transaction
from csms.operations import audit
from csms.operations.principal import Principal
from csms.services import Services

MAX_AGE, MAX_IDLE = timedelta(days=30), timedelta(days=7)

_NOTE_USE_EVERY = timedelta(minutes=10)  # so that a live page does not write every second
DEAD_LINK = "this link has been used or has expired; ask an administrator for a new one"


class SignIn:
    def __init__(self, services: Services) -> None:
        self._services, self._pool, self._clock = services, services.pool, services.clock
        self._guesses = LoginThrottle()

    async def identify(self, secret: str) -> Principal | None:
        now, fingerprint = self._clock.now(), self._fingerprint(secret)
        row = await self._pool.fetchrow(
            """select u.*, s.used_at from sign_ins s join users u on u.id = s.user_id
               where s.fingerprint = $1 and s.began_at > $2 and s.used_at > $3 and u.removed_at is null""",
            fingerprint,
            now - MAX_AGE,
            now - MAX_IDLE,
        )
        if row and now - row["used_at"] > _NOTE_USE_EVERY:
            await self._pool.execute("update sign_ins set used_at = $2 where fingerprint = $1", fingerprint, now)
        return Principal.of_row("user", row) if row else None

    async def with_password(self, name: str, password: str, address: str) -> str:
        wrong = Unauthenticated("the name or the password is wrong")
        if (user := await self._holder(name, password, address)) is None:
            raise wrong
        async with transaction(self._pool) as db:
            if not await _still_holds(db, user):
                raise wrong
            return await self._begin(db, user["id"])

    async def with_link(self, link: str) -> str:
        async with transaction(self._pool) as db:
            return await self._begin(db, (await self._use_up(db, link, "sign-in"))["id"])

    async def sign_out(self, secret: str) -> None:
        await self._pool.execute("delete from sign_ins where fingerprint = $1", self._fingerprint(secret))

    async def link_user(self, link: str, purpose: Purpose) -> str | None:
        """Whose link it is. Looking does not use it up, since mail scanners look too."""
        user = await self._linked(self._pool, link, purpose)
        return user["name"] if user else None

    async def set_password(self, link: str, password: str) -> str:
        if (name := await self.link_user(link, "password")) is None:
            raise NotFound(DEAD_LINK)
        passwords.require_fit(password, name)
        hashed = await passwords.hashed(password)
        async with transaction(self._pool) as db:
            return await self._begin_anew(db, await self._use_up(db, link, "password"), hashed)

    async def change_password(self, principal: Principal, old: str, new: str, address: str) -> str:
        assert principal.kind == "user"
        passwords.require_fit(new, principal.name)
        wrong = Invalid("the present password is wrong", field="old")
        if (user := await self._holder(principal.name, old, address)) is None:
            raise wrong
        hashed = await passwords.hashed(new)
        async with transaction(self._pool) as db:
            if not await _still_holds(db, user):
                raise wrong
            return await self._begin_anew(db, user, hashed)

    async def _holder(self, name: str, password: str, address: str) -> Row | None:
        # Folded by the database, so that no spelling of a name gets guesses of its own.
        name = await self._pool.fetchval("select lower(normalize($1))", printable(name.strip()[:200]))
        self._guesses.count(name, address, self._clock.tick())
        user = await self._pool.fetchrow("select * from users where lower(name) = $1 and removed_at is null", name)
        if not await passwords.matches(password[: passwords.MAX_LENGTH + 1], user["password_hash"] if user else None):
            # An unknown name may be a password in the wrong box.
            logs.warning("sign-in refused", user=user["name"] if user else None, address=address)
            return None
        self._guesses.forgive(name, address)
        return user

    async def _linked(self, db: Db, link: str, purpose: Purpose) -> Row | None:
        return await db.fetchrow(
            """select u.* from user_links l join users u on u.id = l.user_id
               where l.fingerprint = $1 and l.purpose = $2 and l.expires_at > $3 and u.removed_at is null
               for no key update of u""",
            self._fingerprint(link),
            purpose,
            self._clock.now(),
        )

    async def _use_up(self, db: Connection, link: str, purpose: Purpose) -> Row:
        user, use = (
            await self._linked(db, link, purpose),
            "delete from user_links where fingerprint = $1 returning true",
        )
        if user is None or not await db.fetchval(use, self._fingerprint(link)):
            raise NotFound(DEAD_LINK)
        return user

    async def _begin_anew(self, db: Connection, user: Row, password_hash: bytes) -> str:
        await shut_out(db, user["id"], password_hash)
        await audit.write(db, Principal.of_row("user", user), "user password", {}, self._clock.now())
        return await self._begin(db, user["id"])

    async def _begin(self, db: Connection, user_id: int) -> str:
        secret, now = secrets.token_urlsafe(32), self._clock.now()
        await db.execute("update users set signed_in_at = $2 where id = $1", user_id, now)
        await db.execute("delete from sign_ins where user_id = $1 and used_at <= $2", user_id, now - MAX_IDLE)
        await db.execute("insert into sign_ins values ($1, $2, $3, $3)", self._fingerprint(secret), user_id, now)
        return secret

    def _fingerprint(self, secret: str) -> bytes:
        return self._services.hasher.fingerprint(secret.encode(errors="replace"))


async def shut_out(db: Db, user_id: int, password_hash: bytes | None = None) -> None:
    """End every way in that a user has, but for the password given."""
    await db.execute("update users set password_hash = $2 where id = $1", user_id, password_hash)
    await db.execute("delete from sign_ins where user_id = $1", user_id)
    await db.execute("delete from user_links where user_id = $1", user_id)


async def _still_holds(db: Connection, user: Row) -> bool:
    """The password may have been reset while it was being checked."""
    query = "select true from users where id = $1 and password_hash = $2 for no key update"
    return bool(await db.fetchval(query, user["id"], user["password_hash"]))
