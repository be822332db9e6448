"""The one HTTP client for addresses that people type: those of meters, peers and webhooks."""

import asyncio
import errno
import functools
import ipaddress
import socket

import aiohttp
from aiohappyeyeballs import AddrInfoType

from csms.common.messages import Message

BLOCKED_REASON, NOT_PUBLIC_REASON = Message("address-blocked"), Message("address-not-public")

_IPV6_METADATA = ipaddress.ip_network("fd00:ec2::/32")
_MAX_PER_HOST = 100


class _BlockedAddress(OSError):
    """The address is one that is never called."""


def http_client(*, public_only: bool = False) -> aiohttp.ClientSession:
    """Return a new client. It limits connections for each host only, so that a slow host cannot use them all up.

    One that is `public_only` is for addresses from people who have no say over the server's own network.
    """
    checked = functools.partial(_checked_socket, public_only=public_only)
    connector = aiohttp.TCPConnector(limit=0, limit_per_host=_MAX_PER_HOST, socket_factory=checked)
    headers = {"User-Agent": "fairamp"}
    return aiohttp.ClientSession(connector=connector, cookie_jar=aiohttp.DummyCookieJar(), headers=headers)


def is_blocked_address(address: str) -> bool:
    """Return whether an address is never called: a link-local one, where a cloud's machine finds its credentials.

    A home's or an estate's own network is allowed.
    """
    parsed = ipaddress.ip_address(address)
    parsed = getattr(parsed, "ipv4_mapped", None) or parsed
    return parsed.is_link_local or parsed in _IPV6_METADATA


def is_internal(host: str) -> bool:
    """Return whether a host is plainly not on the internet. Where a name leads is known only when it is called."""
    try:
        parsed = ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost"
    return not (getattr(parsed, "ipv4_mapped", None) or parsed).is_global


async def allowed_addresses(host: str) -> list[str]:
    """Return the IP addresses of a host, IPv4 first, for a client that is not HTTP. Raises OSError.

    Connect to one of these, and not to the name, which could lead elsewhere the next time.
    """
    try:
        found = [str(ipaddress.ip_address(host))]
    except ValueError:
        targets = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
        found = [str(target[4][0]) for target in sorted(targets, key=lambda target: target[0])]
    if allowed := [address for address in dict.fromkeys(found) if not is_blocked_address(address)]:
        return allowed
    raise _BlockedAddress(errno.EACCES, str(BLOCKED_REASON))


def was_blocked(error: Exception) -> bool:
    """Return whether a call failed because its address is never called."""
    return isinstance(error, _BlockedAddress) or isinstance(error.__cause__, _BlockedAddress)


def _checked_socket(target: AddrInfoType, *, public_only: bool) -> socket.socket:
    """Make a socket, unless the address is blocked. This sees the real address, whatever name led to it."""
    family, kind, protocol, _, (address, *_) = target
    if is_blocked_address(str(address)) or (public_only and is_internal(str(address))):
        raise _BlockedAddress(errno.EACCES, str(BLOCKED_REASON))
    return socket.socket(family, kind, protocol)
