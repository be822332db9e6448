"""What surrounds every object: status codes, the credentials token, and the headers that route a message."""

import base64
import contextlib
import re
import uuid
from collections.abc import Mapping
from enum import IntEnum
from typing import Literal

from pydantic import ValidationError

from csms.common.errors import BadValue
from csms.common.messages import Message
from csms.common.validation_messages import as_invalid
from csms.roaming.ocpi.objects.types import Party

VERSION = "2.2.1"
REQUEST_ID, CORRELATION_ID = "X-Request-ID", "X-Correlation-ID"


class Status(IntEnum):
    """OCPI's status codes."""

    SUCCESS = 1000
    CLIENT_ERROR = 2000
    INVALID_PARAMETERS = 2001
    NOT_ENOUGH_INFORMATION = 2002
    UNKNOWN_LOCATION = 2003
    UNKNOWN_TOKEN = 2004
    SERVER_ERROR = 3000
    UNUSABLE_CLIENT_API = 3001
    UNSUPPORTED_VERSION = 3002
    NO_MATCHING_ENDPOINTS = 3003


def authorization_header(token: str, *, plain: bool) -> str:
    """Return the header that carries a credentials token."""
    return "Token " + (token if plain else base64.b64encode(token.encode()).decode())


def tokens_in(header: str) -> list[str]:
    """Return what an Authorization header may mean: its token decoded, and as it stands."""
    scheme, _, token = header.partition(" ")
    if scheme.lower() != "token" or not (token := token.strip()) or not token.isascii():
        return []
    with contextlib.suppress(ValueError):
        # The specification's own examples encode a line break after the token.
        return [base64.b64decode(token, validate=True).decode().rstrip("\n"), token]
    return [token]


def routing_headers(sender: Party, to: Party | None) -> dict[str, str]:
    """Return the headers that address a message. Without `to`, a hub finds the receiver by itself."""
    ends = {"from": sender} | ({"to": to} if to else {})
    return {
        f"OCPI-{end}-{name}": value
        for end, party in ends.items()
        for name, value in zip(("country-code", "party-id"), party, strict=True)
    }


def routed_party(headers: Mapping[str, str], end: Literal["from", "to"]) -> Party | None:
    """Return the sender or the receiver that a message's headers name. Raises `ValueError` for half a name."""
    party = Party(*(headers.get(f"OCPI-{end}-{name}", "").upper() for name in ("country-code", "party-id")))
    if not any(party):
        return None
    if not re.fullmatch(r"[A-Z]{2}\*[A-Z0-9]{3}", str(party)):  # read as no name, it would act for the whole link
        raise BadValue("ocpi-bad-routing", end=end)
    return party


def trace_id(headers: Mapping[str, str], name: str) -> str:
    """Return a request's own id or its correlation id, or a new one if it has none that we can repeat."""
    given = headers.get(name, "")
    return given if 0 < len(given) <= 255 and given.isascii() and given.isprintable() else str(uuid.uuid4())


def fault_in(error: ValueError) -> Message:
    """Return the first thing that is wrong with a peer's JSON. It names the field, and never repeats the value."""
    if not isinstance(error, ValidationError):
        return Message.of(error)
    invalid = as_invalid(error)
    return Message("error-in", place=invalid.field, reason=invalid.message) if invalid.field else invalid.message
