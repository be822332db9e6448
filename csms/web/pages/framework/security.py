"""What keeps a browser's visit safe: the headers, the cookies, and the proof that a form is ours."""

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

_NOTHING_ELSE = "default-src 'none'; base-uri 'none'; frame-ancestors 'none'"
HEADERS = {
    "Content-Security-Policy": f"{_NOTHING_ELSE}; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def print_policy(page: bytes) -> str:
    """A page to print stands alone. It may use the style sheet at its top, and no script."""
    sheet = re.search(rb"<style>(.*?)</style>", page, re.DOTALL)
    digest = base64.b64encode(hashlib.sha256(sheet[1] if sheet else b"").digest()).decode()
    return f"{_NOTHING_ELSE}; style-src 'sha256-{digest}'; img-src data:; form-action 'none'"


def local_path(given: object, otherwise: str) -> str:
    """An address that came with a request may lead to our own pages only."""
    return given if isinstance(given, str) and re.fullmatch(r"/(?![/\\])[!-~]{0,2000}", given) else otherwise


class Cookies:
    def __init__(self, request: web.Request, services: Services) -> None:
        self._request, self._hasher = request, services.hasher
        public = urlsplit(services.addresses.public_url)
        # Anybody's word for https will do, since it only makes the cookies stricter.
        self._secure = (
            request.secure
            or request.headers.get("X-Forwarded-Proto") == "https"
            or (public.scheme == "https" and request.host == public.netloc)
        )
        # Browsers share cookies between a host's ports, where two providers may run side by side.
        provider = re.sub(r"\W", "-", services.provider_id, flags=re.ASCII)
        self._prefix = f"{'__Host-' if self._secure else ''}fairamp-{provider}-"
        self._changes: dict[str, tuple[str, timedelta | None]] = {}

    def get(self, name: str) -> str:
        if name in self._changes:
            return self._changes[name][0]
        value = self._request.cookies.get(self._prefix + name, "")
        return value if value.isascii() else ""

    def set(self, name: str, value: str, lasts: timedelta | None = None) -> None:
        self._changes[name] = value, lasts

    def remove(self, name: str) -> str:
        if value := self.get(name):
            self.set(name, "", timedelta())
        return value

    def write(self, response: web.StreamResponse) -> None:
        for name, (value, lasts) in self._changes.items():
            seconds = None if lasts is None else int(lasts.total_seconds())
            response.set_cookie(
                self._prefix + name, value, max_age=seconds, secure=self._secure, httponly=True, samesite="Lax"
            )

    def form_token(self, name: str) -> str:
        """It is made from a cookie, which another site can neither read nor have the token for."""
        if not self.get(name):
            self.set(name, secrets.token_urlsafe(24))
        return hashlib.sha256(self._hasher.fingerprint(f"form:{self.get(name)}".encode())).hexdigest()

    def check_form(self, name: str, token: object) -> None:
        from_here = self._request.headers.get("Sec-Fetch-Site", "none") in ("same-origin", "none")
        given = token.encode(errors="replace") if isinstance(token, str) else b""
        if not (from_here and self.get(name) and hmac.compare_digest(given, self.form_token(name).encode())):
            raise Forbidden("this form is out of date, or came from another site; go back, reload it and try again")
