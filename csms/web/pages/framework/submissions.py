"""Carries out each form once, however often the browser sends it: after a reload, a double click or a lost answer.

Each form has a random `form-id` field. Its answer is stored, and a repeat gets that answer. A result is shown through
a redirect, so reloading it only reads. It may hold a password or a link, so it is encrypted under a key that is made
from the sign-in cookie and the form, neither of which is stored.
"""

import hashlib
import hmac
import os
from collections.abc import Awaitable, Callable
from datetime import timedelta

import orjson
from aiohttp import web
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from csms.common.errors import Conflict
from csms.web.pages.framework.request import PageRequest

_KEPT, _SHOWN = timedelta(days=1), timedelta(minutes=10)
_MAX_WAIT, _LOOK_SECONDS = timedelta(minutes=1), 0.25
_NONCE_BYTES = 12


class _Submission:
    """One form with what was filled in. Its `receipt` is in the address of its result."""

    def __init__(self, ctx: PageRequest, receipt: str) -> None:
        key = hmac.digest(ctx.cookies.get(ctx.audience).encode(), receipt.encode(errors="replace"), "sha256")
        self._ctx, self._pool = ctx, ctx.services.pool
        self._id, self._cipher = hashlib.sha256(key).digest(), AESGCM(key)

    async def claim(self) -> bool:
        """Return whether it is sent for the first time."""
        insert = """with old as (delete from form_submissions where sent_at < $3)
                    insert into form_submissions (id, sent_at) values ($1, $2) on conflict do nothing returning true"""
        return bool(await self._pool.fetchval(insert, self._id, self._ctx.now, self._ctx.now - _KEPT))

    async def store(self, response: web.Response) -> None:
        """Keep its answer. A redirect keeps its cookies too, since after a double click only the repeat's arrive."""
        page = {"status": response.status, "headers": [*response.headers.items()], "text": response.text or ""}
        answer = orjson.dumps([page, self._ctx.cookies.changes if response.status == 303 else []])
        nonce = os.urandom(_NONCE_BYTES)
        update = "update form_submissions set answer = $2 where id = $1"
        await self._pool.execute(update, self._id, nonce + self._cipher.encrypt(nonce, answer, None))

    async def answer(self, max_age: timedelta) -> web.Response | None:
        """Return its answer, if it has one."""
        query = "select answer from form_submissions where id = $1 and sent_at > $2"
        if not (stored := await self._pool.fetchval(query, self._id, self._ctx.now - max_age)):
            return None
        page, cookies = orjson.loads(self._cipher.decrypt(stored[:_NONCE_BYTES], stored[_NONCE_BYTES:], None))
        for name, value, seconds in cookies:
            self._ctx.cookies.set(name, value, None if seconds is None else timedelta(seconds=seconds))
        return web.Response(**page)

    async def first_answer(self) -> web.Response:
        """Wait for the answer to its first sending."""
        clock = self._ctx.services.clock
        while (response := await self.answer(_KEPT)) is None:
            if clock.now() > self._ctx.now + _MAX_WAIT:
                raise Conflict("form-sent-already")
            await clock.sleep(_LOOK_SECONDS)
        return response


async def handle_once(ctx: PageRequest, handle: Callable[[], Awaitable[web.StreamResponse]]) -> web.StreamResponse:
    """Handle the request of somebody who is signed in, unless it repeats a form or asks for a form's result."""
    if ctx.request.method == "GET" and ctx.receipt and not ctx.is_refresh:
        return await _Submission(ctx, ctx.receipt).answer(_SHOWN) or await handle()
    if not ctx.text("form-id"):
        return await handle()
    submission = _Submission(ctx, receipt := _receipt(ctx))
    if await submission.claim():
        try:
            response = await handle()
        except Exception:  # it may be half done, and a repeat must not wait for an answer
            await submission.store(ctx.page("problem", status=409, problem=Conflict("form-sent-already")))
            raise
        assert isinstance(response, web.Response)
        await submission.store(response)
    else:
        response = await submission.first_answer()
    return ctx.redirect(str(ctx.request.rel_url.update_query(done=receipt))) if response.status == 200 else response


def _receipt(ctx: PageRequest) -> str:
    """Return a hash of the whole form, so that one which is changed and sent again counts as new."""
    fields = [
        (name, (value.filename, os.fstat(value.file.fileno()).st_size) if isinstance(value, web.FileField) else value)
        for name, value in ctx.form.items()
    ]
    return hashlib.sha256(ascii([ctx.request.path, fields]).encode()).hexdigest()[:32]
