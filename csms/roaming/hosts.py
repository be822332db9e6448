"""Which addresses a key may be sent to, and whether peers can reach ours."""

import contextlib
import ipaddress
from urllib.parse import urlsplit

from yarl import URL

from csms.common.errors import Conflict
from csms.common.messages import Message
from csms.common.values import is_loopback


def host_of(url: str) -> str | None:
    """Return a URL's host and port, or None if no key may be sent there."""
    try:
        parsed = URL(url)  # the client's own parser, so that both read the same host
        is_secure = parsed.scheme == "https" or (parsed.scheme == "http" and is_loopback(parsed.host))
        has_login = parsed.user is not None or parsed.password is not None
        return f"{parsed.host_subcomponent}:{parsed.port}" if parsed.host and is_secure and not has_login else None
    except ValueError:
        return None


def require_secure_own_url(own_url: str) -> None:
    """Refuse to hand out an address of ours to which a peer would send its key unencrypted."""
    if not host_of(own_url):
        raise Conflict("own-url-not-https")


def why_out_of_reach(own_url: str) -> Message | None:
    """Return why other providers cannot reach us at our address, if the address itself shows it."""
    address = urlsplit(own_url)
    if is_loopback(address.hostname):
        return Message("own-url-loopback")
    if address.scheme != "https":
        return Message("own-url-not-https")
    with contextlib.suppress(ValueError):  # it is a name
        if not ipaddress.ip_address(address.hostname or "").is_global:
            return Message("own-url-private")
    return None
