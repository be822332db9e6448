"""Who may connect, and in which version."""

import base64
from http import HTTPStatus
from urllib.parse import unquote

from websockets.http11 import Request

from csms.fleet.lookup import Charger, lookup_charger
from csms.gateway.versions import ADAPTERS
from csms.operations.context import Services

PATH_PREFIX = "/ocpp/"


class Refusal(Exception):
    def __init__(self, status: HTTPStatus, cause: str) -> None:
        super().__init__(cause)
        self.status = status


def claimed_id(request: Request) -> str | None:
    path = request.path.partition("?")[0].rstrip("/")
    return unquote(path.removeprefix(PATH_PREFIX))[:100] if path.startswith(PATH_PREFIX) else None


def offered_subprotocols(request: Request) -> list[str]:
    return [name.strip() for header in request.headers.get_all("Sec-WebSocket-Protocol") for name in header.split(",")]


def choose_subprotocol(offered: list[str]) -> str | None:
    return next((name for name in ADAPTERS if name in offered), None)


async def authenticate(services: Services, request: Request) -> Charger:
    ocpp_id = claimed_id(request)
    if ocpp_id is None:
        raise Refusal(HTTPStatus.NOT_FOUND, f"the path must be {PATH_PREFIX}CHARGER_ID")
    charger = await lookup_charger(services.pool, ocpp_id) if ocpp_id.isprintable() else None
    if charger is None or charger.state == "retired":
        raise Refusal(HTTPStatus.NOT_FOUND, "there is no charger with this id")
    if charger.password_hash is None:
        return charger
    user, password = _basic_credentials(request)
    if user.decode(errors="replace").lower() != ocpp_id.lower():
        raise Refusal(HTTPStatus.UNAUTHORIZED, "the user name must be the charger's id")
    if not await services.hasher.matches(password, charger.password_hash):
        raise Refusal(HTTPStatus.UNAUTHORIZED, "the password is wrong")
    return charger


def _basic_credentials(request: Request) -> tuple[bytes, bytes]:
    for header in request.headers.get_all("Authorization"):
        scheme, _, encoded = header.partition(" ")
        if scheme.lower() == "basic":
            try:
                user, _, password = base64.b64decode(encoded).partition(b":")
            except ValueError:
                break
            return user, password
    raise Refusal(HTTPStatus.UNAUTHORIZED, "no password was sent; set HTTP Basic authentication on the charger")
