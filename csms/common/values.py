"""Kinds of value that settings, tariffs, bills and peers share: instants, currencies, ids, amounts and addresses."""

import ipaddress
import json
import re
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, Field, PlainSerializer, WithJsonSchema
from pydantic_core import from_json

from csms.common.errors import BadValue

PROVIDER_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,31}")
_DECIMAL = r"-?[0-9]+(\.[0-9]+)?"
_DEFAULT_PORTS = {"http": 80, "https": 443}


def in_utc(at: datetime) -> datetime:
    """Return an instant in UTC. Raises ValueError for one that arithmetic could overflow."""
    # Also in UTC, as it is stored: otherwise it could not be read again.
    if not (1900 <= at.year <= 9000 and 1900 <= at.astimezone(UTC).year <= 9000):
        raise BadValue("year-out-of-range")
    return at.astimezone(UTC)


def _decimal_string(value: object) -> object:
    """Refuse a JSON number, which would have passed through binary floating point."""
    if isinstance(value, Decimal) or (isinstance(value, str) and re.fullmatch(_DECIMAL, value)):
        return value
    raise BadValue("amount-not-a-decimal-string")


Instant = Annotated[AwareDatetime, AfterValidator(in_utc)]
Currency = Annotated[str, Field(pattern=r"^[A-Z]{3}$")]
ExternalId = Annotated[str, Field(min_length=1, max_length=255, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]
ExternalText = Annotated[str, Field(max_length=1000)]
Amount = Annotated[
    Decimal,
    Field(max_digits=20, decimal_places=8),
    BeforeValidator(_decimal_string),
    PlainSerializer("{:f}".format, str, "json"),
    WithJsonSchema({"type": "string", "pattern": f"^{_DECIMAL}$"}),
]


class Document(BaseModel, frozen=True):
    """A value that is stored, or exchanged with a peer, as JSON. It never changes, and ignores unknown fields."""

    def as_json(self) -> dict[str, Any]:
        """Return it as JSON, without the optional fields that were not given."""
        return self.model_dump(mode="json", exclude_unset=True)


def load_object(body: bytes) -> dict[str, Any]:
    """Read a JSON object that PostgreSQL can store. Raises ValueError for anything else."""
    if not isinstance(value := from_json(body, allow_inf_nan=False), dict):
        raise BadValue("not-a-json-object")
    if "\\u0000" in json.dumps(value, allow_nan=False).replace("\\\\", ""):
        raise BadValue("json-holds-nul")
    return value


def valid_provider_id(text: str) -> str:
    """Return the text if it can be a provider's id. Raises ValueError."""
    if not PROVIDER_ID.fullmatch(text):
        raise BadValue("bad-provider-id")
    return text


def normalised_url(url: str) -> str:
    """Spell a base URL in one way: lower-case scheme and host, no default port, one final slash. Raises ValueError."""
    parts = urlsplit(url.strip())
    if parts.scheme not in _DEFAULT_PORTS or not parts.hostname or not url.isprintable():
        raise BadValue("url-without-scheme")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise BadValue("url-with-extras")
    host = f"[{parts.hostname}]" if ":" in parts.hostname else parts.hostname
    port = "" if parts.port in (None, _DEFAULT_PORTS[parts.scheme]) else f":{parts.port}"
    return f"{parts.scheme}://{host}{port}{parts.path.rstrip('/')}/"


def is_loopback(host: str | None) -> bool:
    """Say whether a host is this machine, and so may be spoken to without TLS."""
    try:
        return ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return host == "localhost"


def secure_url(url: str) -> str:
    """Return a peer's normalised address, if a key may be sent to it. Raises ValueError."""
    url = normalised_url(url)
    if not url.startswith("https:") and not is_loopback(urlsplit(url).hostname):
        raise BadValue("peer-url-not-https")
    return url
