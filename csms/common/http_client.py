"""The one HTTP client for addresses that people type: those of meters, peers and webhooks."""

import errno
import ipaddress
import socket

import aiohttp
from aiohappyeyeballs import AddrInfoType

BARRED = "its address is link-local, and is never called"

_IPV6_METADATA = ipaddress.ip_network("fd00:ec2::/32")
_CONNECTIONS_A_HOST = 100


class _BarredAddress(OSError):
    pass


def http_client() -> aiohttp.ClientSession:
    """It has a limit for each host and none for all, so that a slow one cannot use up the others' connections."""
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, limit_per_host=_CONNECTIONS_A_HOST, socket_factory=_checked_socket),
        cookie_jar=aiohttp.DummyCookieJar(),
        headers={"User-Agent": "fairamp"},
    )


def is_barred(address: str) -> bool:
    """Where a cloud's machine finds its own credentials. A home's or an estate's own network is allowed."""
    parsed = ipaddress.ip_address(address)
    parsed = getattr(parsed, "ipv4_mapped", None) or parsed
    return parsed.is_link_local or parsed in _IPV6_METADATA


def was_barred(error: Exception) -> bool:
    """Whether a call failed because of its address."""
    return isinstance(error.__cause__, _BarredAddress)


def _checked_socket(target: AddrInfoType) -> socket.socket:
    """Here the address is the one that is dialled, whatever name led to it."""
    family, kind, protocol, _, (address, *_) = target
    if is_barred(str(address)):
        raise _BarredAddress(errno.EACCES, BARRED)
    return socket.socket(family, kind, protocol)
