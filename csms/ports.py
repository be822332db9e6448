"""The two listening sockets, and the addresses at which others find them."""

import contextlib
import errno
import socket
from collections.abc import Iterator
from typing import NamedTuple

from csms.data_dir import Addresses
from csms.errors import Failure
from csms.gateway.handshake import PATH_PREFIX
from csms.gateway.server import BACKLOG
from csms.settings import Settings
from ispcp import normalised_url

_EVERY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class Ports(NamedTuple):
    ocpp: socket.socket
    http: socket.socket
    addresses: Addresses


@contextlib.contextmanager
def listening(settings: Settings) -> Iterator[Ports]:
    """Taken before anything else is started, so that a port in use is reported at once."""
    ocpp_host = settings.ocpp_host or settings.host
    with (
        _listen(ocpp_host, settings.ocpp_port, "--ocpp-port") as ocpp,
        _listen(settings.host, settings.http_port, "--http-port") as http,
    ):
        api_url = f"http://{_authority(_EVERY_ADDRESS.get(settings.host, settings.host), http)}"
        # A charger cannot dial 0.0.0.0. The machine's name is the best that we know without asking the network.
        ocpp_url = f"ws://{_authority(socket.gethostname() if ocpp_host in _EVERY_ADDRESS else ocpp_host, ocpp)}"
        ispcp_url = normalised_url(settings.public_url or api_url) + "ispcp/"
        yield Ports(ocpp, http, Addresses(api_url, ocpp_url + PATH_PREFIX, ispcp_url))


def _listen(host: str, port: int, flag: str) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=BACKLOG, dualstack_ipv6=host == "::")
    except (OSError, ValueError, TypeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise Failure(f"port {port} on {host} is in use; stop what uses it, or give {flag}") from None
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise Failure(f"cannot listen on {host}, port {port}: {cause}") from None


def _authority(host: str, listener: socket.socket) -> str:
    return f"{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
