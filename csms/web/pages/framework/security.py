"""Browser security: the response headers, the cookies, and the CSRF token of a form."""

import base64
import hashlib
import hmac
import re
import secrets
from datetime import timedelta
from urllib.parse import urlsplit

from aiohttp import web

from csms.common.errors import Forbidden
from csms.services import Services

_BASE_POLICY = "default-src 'none'; base-uri 'none'; frame-ancestors 'none'"
HEADERS = {
    "Content-Security-Policy": f"{_BASE_POLICY}; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; manifest-src 'self'; form-action 'self'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def print_policy(page: bytes) -> str:
    """Return the content security policy of a printable page: its own style sheet, and no script."""
    sheet = re.search(rb"<style>(.*?)</style>", page, re.DOTALL)
    digest = base64.b64encode(hashlib.sha256(sheet[1] if sheet else b"").digest()).decode()
    return f"{_BASE_POLICY}; style-src 'sha256-{digest}'; img-src data:; form-action 'none'"


def local_path(given: object, default: str) -> str:
    """Return an address from a request if it leads to our own pages, and otherwise the default."""
    return given if isinstance(given, str) and re.fullmatch(r"/(?![/\\])[!-~]{0,2000}", given) else default


class Cookies:
    """One request's cookies, and the changes that its response makes to them."""

    def __init__(self, request: web.Request, services: Services) -> None:
        self._request, self._hasher = request, services.hasher
        public = urlsplit(services.addresses.public_url)
        # The header need not be from a trusted proxy, since https only makes the cookies stricter.
        is_public_https = public.scheme == "https" and request.host == public.netloc
        self._secure = request.secure or request.headers.get("X-Forwarded-Proto") == "https" or is_public_https
        # Browsers share cookies between a host's ports, where two providers may run side by side.
        provider = re.sub(r"\W", "-", services.provider_id, flags=re.ASCII)
        self._prefix = f"{'__Host-' if self._secure else ''}fairamp-{provider}-"
        self._changes: dict[str, tuple[str, timedelta | None]] = {}

    def get(self, name: str) -> str:
        """Return a cookie's value, or an empty string."""
        if name in self._changes:
            return self._changes[name][0]
        value = self._request.cookies.get(self._prefix + name, "")
        return value if value.isascii() else ""

    def set(self, name: str, value: str, max_age: timedelta | None = None) -> None:
        """Set a cookie. With no `max_age`, it lasts until the browser closes."""
        self._changes[name] = value, max_age

    def remove(self, name: str) -> str:
        """Remove a cookie, and return the value that it had."""
        if value := self.get(name):
            self.set(name, "", timedelta())
        return value

    @property
    def changes(self) -> list[tuple[str, str, int | None]]:
        """The name, the value and the seconds to live of each cookie that has been set or removed."""
        return [
            (name, value, None if max_age is None else int(max_age.total_seconds()))
            for name, (value, max_age) in self._changes.items()
        ]

    def write(self, response: web.StreamResponse) -> None:
        """Put the changes in a response."""
        for name, value, seconds in self.changes:
            response.set_cookie(
                self._prefix + name, value, max_age=seconds, secure=self._secure, httponly=True, samesite="Lax"
            )

    def form_token(self, name: str) -> str:
        """Return the CSRF token. It is a keyed hash of a cookie, so another site cannot work it out."""
        if not self.get(name):
            self.set(name, secrets.token_urlsafe(24))
        return hashlib.sha256(self._hasher.fingerprint(f"form:{self.get(name)}".encode())).hexdigest()

    def check_form(self, name: str, token: object) -> None:
        """Refuse a form that has a wrong token, or that came from another site."""
        from_here = self._request.headers.get("Sec-Fetch-Site", "none") in ("same-origin", "none")
        given = token.encode(errors="replace") if isinstance(token, str) else b""
        if not (from_here and self.get(name) and hmac.compare_digest(given, self.form_token(name).encode())):
            raise Forbidden("form-expired")
