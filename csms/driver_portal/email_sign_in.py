"""Signing a driver in by email: with the link in it, or with its code in the browser that asked for it.

Asking does the same work for every address. Only the outbox, later, finds out whether there is anybody to write to.
"""

import hmac
import math
import secrets
from datetime import timedelta
from typing import NamedTuple

from csms.auth.login_throttle import AttemptBudget, LoginThrottle, ThrottleLimits
from csms.authorization.driver_links import add_sign_in, fingerprint, open_page
from csms.common.errors import BadValue, Conflict, Invalid, NotFound, TooMany
from csms.common.text import valid_email
from csms.db.pool import Row, transaction
from csms.notifications.sign_in_mail import SignInMail, post_sign_in_mail
from csms.operations import audit
from csms.operations.context import Context
from csms.operations.principal import Principal
from csms.services import Services

MINUTES = 15  # for which a link and a code work
LIFETIME = timedelta(minutes=MINUTES)

_CODE_DIGITS, _MAX_WRONG_CODES = 8, 5
_MAX_ADDRESS_LENGTH = 254
# A whole estate may be behind one IP address.
_LIMITS = ThrottleLimits(pair=AttemptBudget(3, 900), network=AttemptBudget(60, 30), name=AttemptBudget(10, 300))


class SignInAsked(NamedTuple):
    """A browser's request for a sign-in email."""

    address: str
    client: str  # its IP address
    browser: str  # a secret that it keeps, without which the code is of no use
    form: str  # the same if a form is sent twice
    language: str | None
    return_path: str


class SignInOffer(NamedTuple):
    """What a right link or code allows: to sign in once, as one of the drivers who have the address."""

    request_id: int
    drivers: dict[int, str]  # names by id
    return_path: str


class EmailSignIn:
    """Sends sign-in emails, and signs in whoever shows a link or a code from one."""

    def __init__(self, services: Services, *, has_mail_server: bool) -> None:
        self._services, self._pool, self._clock = services, services.pool, services.clock
        self._throttle = LoginThrottle(_LIMITS)
        self.is_offered = has_mail_server

    async def ask(self, asked: SignInAsked) -> None:
        """Have an email sent, if some driver has the address."""
        if not self.is_offered:
            raise Conflict("sign-in-mail-not-offered")
        address = await self._allowed_address(asked)
        link, code = secrets.token_urlsafe(24), f"{secrets.randbelow(10**_CODE_DIGITS):0{_CODE_DIGITS}}"
        hidden = f"{asked.browser}:{asked.form or link}:{address}", asked.browser, link, f"{asked.browser}:{code}"
        insert = """with old as (delete from driver_sign_in_requests where expires_at < $3)
                    insert into driver_sign_in_requests (driver_ids, return_path, expires_at, form, browser, link, code)
                    values (array(select id from drivers
                                  where lower(email) = $1 and page <> 'revoked' and kind = 'driver' for share),
                            $2, $4, $5, $6, $7, $8) on conflict do nothing returning id"""
        now, keys = self._clock.now(), [fingerprint(self._services, secret) for secret in hidden]
        async with transaction(self._pool) as db:
            if request_id := await db.fetchval(insert, address, asked.return_path, now, now + LIFETIME, *keys):
                await post_sign_in_mail(self._services, db, SignInMail(request_id, link, code, MINUTES, asked.language))
            else:
                self._throttle.refund(address, asked.client)

    async def offer_of_link(self, link: str, visitor: str) -> SignInOffer:
        """Return what a link offers. This does not use it up, since mail scanners open links too."""
        query = "select * from driver_sign_in_requests where link = $1 and expires_at > $2"
        request = await self._pool.fetchrow(query, fingerprint(self._services, link), self._clock.now())
        if offer := await self._offer(request, visitor):
            return offer
        raise NotFound("sign-in-link-ended")

    async def offer_of_code(self, typed: str, browser: str, visitor: str) -> SignInOffer:
        """Return what a code offers. A wrong one counts against every email that this browser has asked for."""
        code = fingerprint(self._services, f"{browser}:{''.join(filter(str.isdigit, typed))}")
        # One statement, so that guesses which are sent all at once count too.
        query = """with mine as (select *, bool_or(code = $4) over () as is_right from (
                       select * from driver_sign_in_requests
                       where browser = $1 and expires_at > $2 and wrong_codes < $3 order by id for update) locked)
                   update driver_sign_in_requests r set wrong_codes = r.wrong_codes + (not is_right)::int
                   from mine where r.id = mine.id returning r.*"""
        rows = await self._pool.fetch(
            query, fingerprint(self._services, browser), self._clock.now(), _MAX_WRONG_CODES, code
        )
        request = next((row for row in rows if row["code"] == code), None)
        if offer := await self._offer(request, visitor):
            return offer
        if request is None and any(row["wrong_codes"] < _MAX_WRONG_CODES for row in rows):
            raise Invalid("sign-in-code-wrong")
        raise NotFound("sign-in-code-ended")

    async def accept(self, offer: SignInOffer, driver_id: int, visitor: str) -> str:
        """Use an offer up, and return the secret for the device. `visitor` is a secret that the device has already."""
        services, secret = self._services, self._secret(offer.request_id, visitor)
        key = fingerprint(services, secret)
        async with transaction(self._pool) as db:
            name = await db.fetchval("select name from drivers where id = $1 for no key update", driver_id)
            query = "select used_by from driver_sign_in_requests where id = $1 and $2 = any(driver_ids) for update"
            request = await db.fetchrow(query, offer.request_id, driver_id)
            if name is None or request is None or request["used_by"] not in (None, key):
                raise NotFound("sign-in-link-ended")
            if request["used_by"]:  # a double click
                return secret
            await db.execute("update driver_sign_in_requests set used_by = $2 where id = $1", offer.request_id, key)
            ctx = Context(services, db, self._clock.now(), (), Principal.of_driver(driver_id, name))
            await open_page(ctx, driver_id)
            await add_sign_in(services, db, driver_id, secret, by_email=True)
            await audit.write(db, ctx.principal, "my sign-in", {}, ctx.now)
        for publish in ctx.after_commit:
            publish()
        return secret

    async def _allowed_address(self, asked: SignInAsked) -> str:
        """Check the address and count the request. The database lowers the case, so no spelling is counted apart."""
        try:
            typed = valid_email(asked.address.strip()[: _MAX_ADDRESS_LENGTH + 1])
        except BadValue:
            raise Invalid("sign-in-address-wrong") from None
        address: str = await self._pool.fetchval("select lower(normalize($1))", typed)
        if wait := self._throttle.wait_or_count(address, asked.client, self._clock.monotonic()):
            raise TooMany("too-many-sign-in-mails", count=math.ceil(wait / 60), retry_seconds=wait)
        return address

    async def _offer(self, request: Row | None, visitor: str) -> SignInOffer | None:
        """Return a request's offer. Once used, it is open only to the device that it signed in."""
        if request is None:
            return None
        key = fingerprint(self._services, self._secret(request["id"], visitor))
        # One person may be "Flat 12" with two owners.
        query = """select id, name || case when min(owner_id) over () < max(owner_id) over ()
                                           then ', ' || seller_name(owner_id) else '' end as name
                   from drivers d where id = any($1) and ($2::bytea is null or $2 = $3 and exists (
                       select from driver_sign_ins where fingerprint = $2 and driver_id = d.id))
                   order by lower(d.name)"""
        drivers = await self._pool.fetch(query, request["driver_ids"], request["used_by"], key)
        names = {row["id"]: row["name"] for row in drivers}
        return SignInOffer(request["id"], names, request["return_path"]) if names else None

    def _secret(self, request_id: int, visitor: str) -> str:
        """Return a device's secret. It is derived, so that a button which is pressed twice gives the same one."""
        key = self._services.vault.derived_key("driver sign-in")
        return hmac.digest(key, f"{request_id}:{visitor}".encode(), "sha256").hex()
