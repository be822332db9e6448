"""One request from a browser: who it is from, the operations that it runs, and the page that it gets."""

import contextlib
import functools
import secrets
from collections.abc import Awaitable, Callable, Mapping
from datetime import timedelta, tzinfo
from enum import StrEnum
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote, unquote
from zoneinfo import ZoneInfo

import tzlocal
from aiohttp import web

from csms.auth.login import SignIn
from csms.authorization.driver_links import signed_in_driver
from csms.common.errors import Forbidden, Invalid, Unauthenticated
from csms.common.text import MAX_FILE_BYTES
from csms.db.isolation.connections import OwnerPool
from csms.db.isolation.tables import PROVIDER
from csms.db.pool import Pool
from csms.driver_portal.email_sign_in import EmailSignIn
from csms.languages.choice import PersonKind, language_for, record_browser_language
from csms.languages.codes import accepted_language, language_names
from csms.languages.language import load_language
from csms.operations.context import Stream
from csms.operations.declare import Operation
from csms.operations.executor import OperationExecutor
from csms.operations.fields import valid_zone
from csms.operations.owners.choice import OWNER_NAME_SQL
from csms.operations.permissions import may_try
from csms.operations.principal import Principal
from csms.web.pages.framework.security import Cookies
from csms.web.pages.framework.templating import render

T = TypeVar("T")


class Audience(StrEnum):
    """Who a page is for. Each has a cookie of this name, so that one browser can be an operator and a driver."""

    ANYBODY = "visitor"
    OPERATOR = "user"
    DRIVER = "driver"


_MAX_FORM_BYTES = 2**16
_MAX_FORM_FIELDS = 25_000  # the longest invoice has a box for each of 20,000 bills


class PageBackend(NamedTuple):
    """The parts of the server that pages use."""

    executor: OperationExecutor
    sign_in: SignIn
    email_sign_in: EmailSignIn


class PageRequest:
    """One request for a page. Handlers and templates do everything through it."""

    def __init__(self, backend: PageBackend, request: web.Request, audience: Audience) -> None:
        self.services, self._executor, self.sign_in = backend.executor.services, backend.executor, backend.sign_in
        # Only `submissions.py` reads it. Pages do not see it, so that it gets into none of their links.
        self.receipt = request.query.get("done")
        if self.receipt is not None:
            request = request.clone(rel_url=request.rel_url.without_query_params("done"))
        self.request, self.audience, self.operations = request, audience, backend.executor.operations
        self.email_sign_in, self.cookies = backend.email_sign_in, Cookies(request, self.services)
        self.now = self.services.clock.now()
        self.principal: Principal | None = None
        self.form: Mapping[str, object] = {}
        self.open_alerts = 0  # for the menu, which counts no further than ten
        # `check_access` finds the right ones.
        self.language, self.provider_name = load_language(None), self.services.provider_id
        self.chosen_language: str | None = None
        self.owners: dict[int, str] = {}  # that the caller can switch to, with the provider; empty if there are none

    async def check_access(self, route: "PageRoute") -> None:
        """Find out who is calling, and read and check a posted form. Raise `Unauthenticated` for a stranger."""
        self.language = await language_for(self.browser_language)  # it stands if the database does not answer
        if self.audience is not Audience.ANYBODY:
            self.principal = await self._identify(self.cookies.get(self.audience))
        await self._load_names_and_language()
        if self.audience is not Audience.ANYBODY and self.principal is None:
            raise Unauthenticated("sign-in-needed")
        if self.audience is Audience.OPERATOR and not self.is_refresh:
            self.open_alerts = len(await self.run("alert list", limit=10))
        if route.needs and not self.may(route.needs):
            raise Forbidden("page-forbidden")
        if self.request.method == "POST":
            self.form = await self._read_form(route.max_upload_bytes)
            self.cookies.check_form(self.audience, self.form.get("csrf"))

    async def run(self, operation: str | Operation, /, **fields: object) -> Any:
        """Run an operation as the caller, and return its result."""
        assert self.principal
        return await self._executor.perform(self.principal, operation, fields)

    async def upload(self, command: str, body: Stream, /, **fields: object) -> Any:
        """Run an operation that takes a stream."""
        assert self.principal
        return await self._executor.perform(self.principal, command, fields, body)

    async def run_if_allowed(self, command: str, /, **fields: object) -> Any:
        """Run an operation, or return None if the caller may not."""
        return await self.run(command, **fields) if self.may(command) else None

    def part(self, kind: type[T]) -> T:
        """Return a part of the server, for a page whose caller is nobody and so can run no operation."""
        return self._executor.part(kind)

    def may(self, command: str) -> bool:
        """Return whether to offer an operation to the caller. The operation still makes its own check."""
        operation = self.operations.get(command)
        return bool(self.principal and operation and may_try(self.principal, operation))

    def offers(self, command: str) -> bool:
        """Return whether the menu has a list. An installation with one owner is spared those about owners."""
        is_spared = command.startswith(("owner ", "settlement ")) and not self.owners
        return self.may(command) and not (is_spared and self.principal and self.principal.owner_id is None)

    @property
    def pool(self) -> Pool:
        """The pool that has what the caller sees, for the little that a page asks without an operation."""
        assert self.principal
        owner_id = self.principal.owner_id or self.principal.chosen_owner_id
        return OwnerPool(self.services.pool, owner_id) if owner_id else self.services.pool

    def page(self, template: str, /, status: int = 200, **values: object) -> web.Response:
        """Render a template as the response."""
        text = render(template, self.language, {"ctx": self, "zone": self.zone, "status": status} | values)
        body = text.encode(errors="replace")
        return web.Response(status=status, body=body, content_type="text/html", charset="utf-8")

    def redirect(self, path: str, toast: str = "") -> web.Response:
        """Redirect to a page. `toast` is a short confirmation for it to show, already translated."""
        if toast:
            self.cookies.set("done", quote(toast), timedelta(seconds=30))
        return web.Response(status=303, headers={"Location": path})

    def pop_toast(self) -> str:
        """Return the confirmation to show, once."""
        return "" if self.is_refresh else unquote(self.cookies.remove("done"))

    def text(self, name: str) -> str:
        """Return a text field of the posted form, or an empty string."""
        value = self.form.get(name, "")
        return value if isinstance(value, str) else ""

    @property
    def csrf(self) -> str:
        """The token that a form must send back."""
        return self.cookies.form_token(self.audience)

    @property
    def once(self) -> str:
        """A new random value, by which a form that is sent again is recognised."""
        return secrets.token_hex(16)

    @property
    def person_kind(self) -> PersonKind:
        """Whether the page is for a driver or a user."""
        return "driver" if self.audience is Audience.DRIVER else "user"

    @property
    def is_for_drivers(self) -> bool:
        """Whether this is among the driver's pages, also those that need no sign-in."""
        return self.request.path.startswith(("/me/", "/ispcp/", "/pay/"))

    @property
    def is_refresh(self) -> bool:
        """Whether the script is asking for the live parts of a page that is already open."""
        return "X-Refresh" in self.request.headers

    @functools.cached_property
    def zone(self) -> tzinfo:
        """The browser's time zone, once the script has reported it. Until then, the server's."""
        with contextlib.suppress(ValueError):
            return ZoneInfo(valid_zone(unquote(self.request.cookies.get("fairamp-zone", ""))))
        with contextlib.suppress(LookupError, ValueError):
            return tzlocal.get_localzone()
        return ZoneInfo("UTC")

    @functools.cached_property
    def browser_language(self) -> str | None:
        """The language that a visitor has chosen in this browser, or else that it asks for, if we have it."""
        code = self.cookies.get("language")
        return code if code in language_names() else accepted_language(self.request.headers.get("Accept-Language", ""))

    async def _load_names_and_language(self) -> None:
        query = f"""select seller_name(coalesce(p.owner_id, {PROVIDER})), i.language, p.language, p.browser_language,
                           exists (select from owners where id <> {PROVIDER})
                    from installation i left join {self.person_kind}s p on p.id = $1"""
        (row,) = await self.services.pool.fetch(query, self.principal and self.principal.id)
        self.provider_name, of_provider, self.chosen_language, recorded, has_owners = row
        if has_owners and self.audience is Audience.OPERATOR:
            await self._load_owners()
        if self.principal and not self.is_refresh and recorded != self.browser_language:
            await record_browser_language(
                self.services.pool, self.person_kind, self.principal.id, self.browser_language
            )
        self.language = await language_for(self.chosen_language or self.browser_language or of_provider)

    async def _load_owners(self) -> None:
        """Find the owners that a member of staff can switch to, and the one that this browser has."""
        if self.principal and self.principal.owner_id is None and self.principal.site_ids is None:
            query = f"select id, {OWNER_NAME_SQL} as name from owners o order by lower(o.name) nulls first"
            self.owners = {row["id"]: row["name"] for row in await self.services.pool.fetch(query)}
            chosen = next((key for key in self.owners if str(key) == self.cookies.get("owner")), None)
            self.principal = self.principal._replace(chosen_owner_id=chosen)

    async def _identify(self, secret: str) -> Principal | None:
        if not secret:
            return None
        if self.audience is Audience.DRIVER:
            return await signed_in_driver(self.services, secret)
        return await self.sign_in.identify(secret)

    async def _read_form(self, max_upload_bytes: int) -> Mapping[str, object]:
        max_bytes = max_upload_bytes + 2**20 if self.audience is Audience.OPERATOR else _MAX_FORM_BYTES
        try:
            return await self.request.clone(client_max_size=max_bytes, client_max_fields=_MAX_FORM_FIELDS).post()
        except web.HTTPRequestEntityTooLarge:
            raise Invalid("form-too-large", mib=max_upload_bytes >> 20) from None
        except (ValueError, LookupError, AssertionError):
            raise Invalid("form-unreadable") from None


class PageRoute(NamedTuple):
    """A page's route, its handler, and who may open it."""

    method: str
    path: str
    handler: Callable[[PageRequest], Awaitable[web.StreamResponse]]
    audience: Audience = Audience.OPERATOR
    max_upload_bytes: int = MAX_FILE_BYTES
    needs: str | None = None  # an operation that the caller must be allowed, before any upload is read
