"""Signing users in and out. A sign-in is a secret for the browser to keep, of which we store a fingerprint."""

import secrets
from datetime import timedelta

from csms.auth import passwords
from csms.auth.login_throttle import LoginThrottle
from csms.auth.one_time_links import Purpose
from csms.common import logs
from csms.common.errors import Invalid, NotFound, Unauthenticated
from csms.common.messages import Message
from csms.common.text import printable
from csms.db.pool import Connection, Db, Row, transaction
from csms.operations import audit
from csms.operations.principal import Principal
from csms.services import Services

MAX_AGE, MAX_IDLE = timedelta(days=30), timedelta(days=7)

_RECORD_USE_EVERY = timedelta(minutes=10)  # so that a live page does not write every second
LINK_EXPIRED = Message("user-link-expired")


class SignIn:
    """Signs users in and out. Each method that signs a user in returns the secret for their browser."""

    def __init__(self, services: Services) -> None:
        self._services, self._pool, self._clock = services, services.pool, services.clock
        self._throttle = LoginThrottle()

    async def identify(self, secret: str) -> Principal | None:
        """Return the user who is signed in with this secret, or None."""
        now, fingerprint = self._clock.now(), self._fingerprint(secret)
        query = """select u.*, s.used_at from sign_ins s join users u on u.id = s.user_id
                   where s.fingerprint = $1 and s.began_at > $2 and s.used_at > $3 and u.removed_at is null"""
        row = await self._pool.fetchrow(query, fingerprint, now - MAX_AGE, now - MAX_IDLE)
        if row and now - row["used_at"] > _RECORD_USE_EVERY:
            await self._pool.execute("update sign_ins set used_at = $2 where fingerprint = $1", fingerprint, now)
        return Principal.of_row("user", row) if row else None

    async def with_password(self, name: str, password: str, address: str) -> str:
        """Sign a user in by name and password. `address` is the caller's, for limiting guesses."""
        if user := await self._authenticate(name, password, address):
            async with transaction(self._pool) as db:
                if await _has_same_password(db, user):
                    return await self._sign_in(db, user["id"])
        raise Unauthenticated("wrong-name-or-password")

    async def with_link(self, link: str) -> str:
        """Sign a user in by a one-time link."""
        async with transaction(self._pool) as db:
            return await self._sign_in(db, (await self._redeem_link(db, link, "sign-in"))["id"])

    async def sign_out(self, secret: str) -> None:
        """End the sign-in that has this secret."""
        await self._pool.execute("delete from sign_ins where fingerprint = $1", self._fingerprint(secret))

    async def name_of_link(self, link: str, purpose: Purpose) -> str | None:
        """Return the name of a link's user. This does not use the link up, since mail scanners open links too."""
        user = await self._user_of_link(self._pool, link, purpose)
        return user["name"] if user else None

    async def set_password(self, link: str, password: str) -> str:
        """Set a user's password by a one-time link, and sign them in."""
        if (name := await self.name_of_link(link, "password")) is None:
            raise NotFound(LINK_EXPIRED)
        passwords.require_strong(password, name)
        hashed = await passwords.hash_password(password)
        async with transaction(self._pool) as db:
            return await self._store_password(db, await self._redeem_link(db, link, "password"), hashed)

    async def change_password(self, principal: Principal, old: str, new: str, address: str) -> str:
        """Change a user's password, end their other sign-ins, and sign them in again."""
        assert principal.kind == "user"
        passwords.require_strong(new, principal.name)
        if user := await self._authenticate(principal.name, old, address):
            hashed = await passwords.hash_password(new)
            async with transaction(self._pool) as db:
                if await _has_same_password(db, user):
                    return await self._store_password(db, user, hashed)
        raise Invalid("wrong-present-password", field="old")

    async def _authenticate(self, name: str, password: str, address: str) -> Row | None:
        """Return the user if the password is theirs, and bring its hash up to date."""
        # The database lowers the case, so that no spelling of a name gets guesses of its own.
        name = await self._pool.fetchval("select lower(normalize($1))", printable(name.strip()[:200]))
        self._throttle.count(name, address, self._clock.monotonic())
        user = await self._pool.fetchrow("select * from users where lower(name) = $1 and removed_at is null", name)
        if not await passwords.matches(password[: passwords.MAX_LENGTH + 1], user["password_hash"] if user else None):
            # An unknown name may be a password in the wrong box.
            logs.warning("sign-in refused", user=user["name"] if user else None, address=address)
            return None
        self._throttle.refund(name, address)
        if user is None or not passwords.is_outdated(user["password_hash"]):
            return user
        rehash = "update users set password_hash = $3 where id = $1 and password_hash = $2 returning *"
        hashed = await passwords.hash_password(password)
        user = await self._pool.fetchrow(rehash, user["id"], user["password_hash"], hashed)
        return user or await self._authenticate(name, password, address)  # another sign-in, or a reset, came first

    async def _user_of_link(self, db: Db, link: str, purpose: Purpose) -> Row | None:
        query = """select u.* from user_links l join users u on u.id = l.user_id
                   where l.fingerprint = $1 and l.purpose = $2 and l.expires_at > $3 and u.removed_at is null
                   for no key update of u"""
        return await db.fetchrow(query, self._fingerprint(link), purpose, self._clock.now())

    async def _redeem_link(self, db: Connection, link: str, purpose: Purpose) -> Row:
        user = await self._user_of_link(db, link, purpose)
        delete = "delete from user_links where fingerprint = $1 returning true"
        if user is None or not await db.fetchval(delete, self._fingerprint(link)):
            raise NotFound(LINK_EXPIRED)
        return user

    async def _store_password(self, db: Connection, user: Row, password_hash: bytes) -> str:
        await revoke_access(db, user["id"], password_hash)
        await audit.write(db, Principal.of_row("user", user), "user password", {}, self._clock.now())
        return await self._sign_in(db, user["id"])

    async def _sign_in(self, db: Connection, user_id: int) -> str:
        secret, now = secrets.token_urlsafe(32), self._clock.now()
        await db.execute("update users set signed_in_at = $2 where id = $1", user_id, now)
        await db.execute("delete from sign_ins where user_id = $1 and used_at <= $2", user_id, now - MAX_IDLE)
        insert = "insert into sign_ins (fingerprint, user_id, began_at, used_at) values ($1, $2, $3, $3)"
        await db.execute(insert, self._fingerprint(secret), user_id, now)
        return secret

    def _fingerprint(self, secret: str) -> bytes:
        return self._services.hasher.fingerprint(secret.encode(errors="replace"))


async def revoke_access(db: Db, user_id: int, password_hash: bytes | None = None) -> None:
    """End a user's sign-ins and links, and replace or remove their password."""
    await db.execute("update users set password_hash = $2 where id = $1", user_id, password_hash)
    await db.execute("delete from sign_ins where user_id = $1", user_id)
    await db.execute("delete from user_links where user_id = $1", user_id)


async def _has_same_password(db: Connection, user: Row) -> bool:
    """Lock the user, and return whether their password is still the one that was checked."""
    query = "select true from users where id = $1 and password_hash = $2 for no key update"
    return bool(await db.fetchval(query, user["id"], user["password_hash"]))
