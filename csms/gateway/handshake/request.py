"""Reading a handshake's HTTP request: the address, path, credentials and subprotocols. No I/O."""

import base64
import contextlib
import ipaddress
import re
import ssl
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import unquote

from cryptography import x509
from websockets.datastructures import Headers
from websockets.http11 import Request

from csms.common.messages import Message

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class HandshakeRequest(NamedTuple):
    """What a handshake says about who is connecting."""

    address: str
    secure: bool
    certificate: x509.Certificate | None  # verified, by us or by a trusted proxy
    host: str | None
    path: str
    user: str | None
    password: bytes | None
    versions: list[str] | None  # None if it offers no subprotocol at all


def read_handshake(
    request: Request, address: str, tls: ssl.SSLObject | None, proxies: Sequence[Network]
) -> HandshakeRequest:
    """Read a handshake. The X-Forwarded headers count only if it comes from one of the trusted `proxies`."""
    headers, secure = request.headers, tls is not None
    der = tls.getpeercert(binary_form=True) if tls else None
    certificate, host = x509.load_der_x509_certificate(der) if der else None, _last(headers, "Host")
    if _is_among(address, proxies):
        address = address_behind(address, headers.get_all("X-Forwarded-For"), proxies)
        secure = (_last(headers, "X-Forwarded-Proto") or "").lower() in ("https", "wss")
        certificate = _forwarded_certificate(headers) if secure else None
        host = _last(headers, "X-Forwarded-Host") or host
    host = host if host and re.fullmatch(r"[A-Za-z0-9.:_\[\]-]{1,255}", host) else None
    user, password = _basic_credentials(headers)
    versions = [name.lower().removeprefix("ocpp") for name in _values(headers, "Sec-WebSocket-Protocol")]
    return HandshakeRequest(address, secure, certificate, host, path_of(request.path), user, password, versions or None)


def address_behind(address: str, forwarded_for: Sequence[str], proxies: Sequence[Network]) -> str:
    """Return the client's address: the last hop that is not a trusted proxy.

    A client can write the start of X-Forwarded-For itself, so the header is read from its end.
    """
    hops = [*(hop.strip() for header in forwarded_for for hop in header.split(",") if hop.strip()), address]
    return next((hop for hop in reversed(hops) if not _is_among(hop, proxies)), hops[0])[:50]


def path_of(target: str) -> str:
    """Return a request's path, without the query, and without the login of a whole URL that has strayed into it."""
    return "/" + re.sub(r"(?<=://)[^/@]*@", "", target.partition("?")[0]).strip("/")


def charger_id_in(path: str, prefix: str) -> str:
    """Return the charger id in a path: its last part, or "" if there is only the prefix."""
    return "" if path.rstrip("/") + "/" == prefix else unquote(path.rpartition("/")[2])


def explain_bad_request(error: BaseException, path: str) -> Message:
    """Say why a request is not valid HTTP. The library's own text may quote a header with the password."""
    if " " in path or not path.isascii():
        return Message("http-bad-path")
    # The library has no codes for these, only its text.
    codes = {"CRLF": "http-bad-line-ends", "body": "http-has-body", "too long": "http-line-too-long"}
    text = f"{str(error)[:60]} {str(error.__cause__)[:30]}"
    return Message(next((code for word, code in codes.items() if word in text), "http-unreadable"))


def _values(headers: Headers, name: str) -> list[str]:
    return [value.strip() for header in headers.get_all(name) for value in header.split(",") if value.strip()]


def _last(headers: Headers, name: str) -> str | None:
    return next(reversed(_values(headers, name)), None)


def _is_among(address: str, networks: Sequence[Network]) -> bool:
    with contextlib.suppress(ValueError):
        parsed = ipaddress.ip_address(address.removeprefix("::ffff:"))
        return any(parsed in network for network in networks)
    return False


def _forwarded_certificate(headers: Headers) -> x509.Certificate | None:
    if _values(headers, "X-Client-Verify") == ["SUCCESS"]:
        with contextlib.suppress(ValueError, x509.InvalidVersion):
            return x509.load_pem_x509_certificate(unquote(_last(headers, "X-Client-Cert") or "").encode())
    return None


def _basic_credentials(headers: Headers) -> tuple[str | None, bytes | None]:
    """Return the user and password of HTTP Basic authentication. The password stays bytes, as it need not be text."""
    for header in headers.get_all("Authorization"):
        scheme, _, encoded = header.partition(" ")
        with contextlib.suppress(ValueError):
            if scheme.lower() == "basic":
                user, colon, password = base64.b64decode(encoded + "==").partition(b":")
                return (user.decode(errors="replace"), password or None) if colon else (None, None)
    return None, None
