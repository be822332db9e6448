"""Who is calling, where a proxy stands between."""

from collections.abc import Sequence

from aiohttp import web

from csms.gateway.handshake.request import Network, address_behind

TRUSTED_PROXIES = web.AppKey[Sequence[Network]]("trusted proxies")


def client_address(request: web.Request) -> str:
    forwarded = request.headers.getall("X-Forwarded-For", [])
    return address_behind(request.remote or "unknown", forwarded, request.config_dict[TRUSTED_PROXIES])
