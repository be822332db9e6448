"""The listening sockets, and the addresses at which others find them."""

import contextlib
import errno
import socket
from collections.abc import Iterator
from typing import NamedTuple

from csms.common.data_dir import Addresses
from csms.common.errors import Failure
from csms.common.values import normalised_url
from csms.settings import Settings

_BACKLOG, _UNACKNOWLEDGED_SECONDS = 4096, 90
_LOOPBACK_FOR_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class Ports(NamedTuple):
    """The open listening sockets, and their URLs."""

    ocpp: socket.socket
    ocpp_tls: socket.socket | None
    http: socket.socket
    addresses: Addresses


@contextlib.contextmanager
def listening(settings: Settings) -> Iterator[Ports]:
    """Open the sockets for the length of the block. This comes first, so that a port in use is reported at once."""
    ocpp_host = settings.ocpp_host or settings.host
    with contextlib.ExitStack() as stack:
        ocpp = stack.enter_context(_listen(ocpp_host, settings.ocpp_port, "--ocpp-port"))
        http = stack.enter_context(_listen(settings.host, settings.http_port, "--http-port"))
        # A charger cannot dial 0.0.0.0. The machine's name is the best that we know without asking the network.
        name = settings.tls_name or (socket.gethostname() if ocpp_host in _LOOPBACK_FOR_WILDCARD else ocpp_host)
        ocpp_tls, ocpp_tls_url = None, None
        if settings.ocpp_tls_port is not None:
            ocpp_tls = stack.enter_context(_listen(ocpp_host, settings.ocpp_tls_port, "--ocpp-tls-port"))
            ocpp_tls_url = f"wss://{_host_and_port(name, ocpp_tls)}{settings.ocpp_path}"
        scheme = "https" if settings.tls_cert else "http"
        api_url = f"{scheme}://{_host_and_port(_LOOPBACK_FOR_WILDCARD.get(settings.host, settings.host), http)}"
        public_url = normalised_url(settings.public_url or api_url)
        ocpp_url = f"ws://{_host_and_port(name, ocpp)}{settings.ocpp_path}"
        yield Ports(ocpp, ocpp_tls, http, Addresses(api_url, ocpp_url, f"{public_url}ispcp/", ocpp_tls_url, public_url))


def _listen(host: str, port: int, flag: str) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=_BACKLOG, dualstack_ipv6=host == "::")
    except (OSError, ValueError, TypeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise Failure("port-in-use", port=port, host=host, flag=flag) from None
        reason = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise Failure("cannot-listen", host=host, port=port, reason=reason) from None
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        # A ping that is not even acknowledged ends the connection, also where the firmware answers none.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNACKNOWLEDGED_SECONDS * 1000)
    return listener


def _host_and_port(host: str, listener: socket.socket) -> str:
    return f"{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
