"""Which hosts may be spoken to without TLS."""

import contextlib
import ipaddress


def is_loopback(host: str | None) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host or "").is_loopback
    return host == "localhost"
