"""What a handshake says about who is calling. No I/O."""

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

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class HandshakeRequest(NamedTuple):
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
    headers, secure = request.headers, tls is not None
    der = tls.getpeercert(binary_form=True) if tls else None
    certificate, host = x509.load_der_x509_certificate(der) if der else None, _last(headers, "Host")
    if _is_among(address, proxies):
        address = address_behind(address, headers.get_all("X-Forwarded-For"), proxies)
        secure = (_last(headers, "X-Forwarded-Proto") or "").lower() in ("https", "wss")
        certificate, host = (
            _forwarded_certificate(headers) if secure else None,
            _last(headers, "X-Forwarded-Host") or host,
        )
    offered = _values(headers, "Sec-WebSocket-Protocol")
    return HandshakeRequest(
        address,
        secure,
        certificate,
        host if host and re.fullmatch(r"[A-Za-z0-9.:_\[\]-]{1,255}", host) else None,
        path_of(request.path),
        *_basic_credentials(headers),
        versions=[name.lower().removeprefix("ocpp") for name in offered] or None,
    )


def address_behind(address: str, forwarded_for: Sequence[str], proxies: Sequence[Network]) -> str:
    """A client can write the start of X-Forwarded-For, so the first stranger from its end is the one to believe."""
    hops = [*(hop.strip() for header in forwarded_for for hop in header.split(",") if hop.strip()), address]
    return next((hop for hop in reversed(hops) if not _is_among(hop, proxies)), hops[0])[:50]


def path_of(target: str) -> str:
    """Without the query, or a password in a URL that has strayed into it."""
    return "/" + re.sub(r"(?<=://)[^/@]*@", "", target.partition("?")[0]).strip("/")


def charger_id_in(path: str, prefix: str) -> str:
    """The last part of the path, unless there is only the prefix."""
    return "" if path.rstrip("/") + "/" == prefix else unquote(path.rpartition("/")[2])


def explain_bad_request(fault: BaseException, path: str) -> str:
    """The library's own message may quote a header, which may hold the password."""
    if " " in path or not path.isascii():
        return "not valid HTTP: the path holds a raw space or a letter that is not ASCII; choose an id without them"
    causes = {
        "CRLF": "its lines end without a carriage return",
        "body": "it has a body",
        "too long": "a line is too long",
    }
    said = f"{str(fault)[:60]} {str(fault.__cause__)[:30]}"
    return "not valid HTTP: " + next((cause for word, cause in causes.items() if word in said), "it cannot be read")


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
    """The password stays bytes, because it need not be text."""
    for header in headers.get_all("Authorization"):
        scheme, _, encoded = header.partition(" ")
        with contextlib.suppress(ValueError):
            if scheme.lower() == "basic":
                user, colon, password = base64.b64decode(encoded + "==").partition(b":")
                return (user.decode(errors="replace"), password or None) if colon else (None, None)
    return None, None
