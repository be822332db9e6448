"""The Service token, and the addresses in it."""

import ipaddress
import re
from typing import Annotated, NamedTuple, Self
from urllib.parse import parse_qs, urlencode, urlsplit

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, ValidationError

from ispcp.values import Id

_PROVIDER_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,31}")
_DEFAULT_PORTS = {"http": 80, "https": 443}


class ServiceToken(BaseModel):
    """What a card or a barcode holds. Anyone can write one, so `svr` may select a known peer but is never called."""

    model_config = ConfigDict(frozen=True)

    svr: Annotated[str, Field(validation_alias=AliasChoices("svr", "srv"))]
    id: Id
    sp: str = ""
    inf: str = ""

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """The token with its address normalised, or None if the text is not one."""
        try:
            token = cls.model_validate_json(text)
            return token.model_copy(update={"svr": normalised_url(token.svr)})
        except (ValidationError, ValueError):
            return None


class ChargerCode(NamedTuple):
    """What a charger's QR code holds. A phone's camera opens only URLs, so the token is in the query of one."""

    token: ServiceToken  # its `id` is the charger's
    connector: int = 1

    def query(self) -> str:
        return urlencode({"token": self.token.model_dump_json(exclude_defaults=True), "connector": self.connector})

    def url(self) -> str:
        return f"{self.token.svr}charger?{self.query()}"

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """From the URL, or from the bare token. None if the text is neither."""
        if token := ServiceToken.parse(text):
            return cls(token)
        query = _query_of(text)
        token, connector = ServiceToken.parse(query.get("token", [""])[0]), query.get("connector", ["1"])[0]
        return cls(token, int(connector)) if token and re.fullmatch("[1-9][0-9]{0,2}", connector) else None

    @staticmethod
    def names_connector(text: str) -> bool:
        """If a code does not, `parse` gives 1. Ask the driver then: another's car may be on that one."""
        return ServiceToken.parse(text) is None and "connector" in _query_of(text)


def _query_of(url: str) -> dict[str, list[str]]:
    return parse_qs(url.partition("?")[2].partition("#")[0])


def split_short_form(text: str) -> tuple[str, str] | None:
    """The provider's id and the token's id in `BETA*A1B2C3`."""
    provider_id, _, token_id = text.partition("*")
    return (provider_id, token_id) if token_id and _PROVIDER_ID.fullmatch(provider_id) else None


def valid_provider_id(text: str) -> str:
    if not _PROVIDER_ID.fullmatch(text):
        raise ValueError("use 1 to 32 letters, digits, dots, dashes or underscores, starting with a letter or digit")
    return text


def normalised_url(url: str) -> str:
    """One spelling for each address: scheme and host in lower case, no default port, one trailing slash."""
    parts = urlsplit(url.strip())
    if parts.scheme not in _DEFAULT_PORTS or not parts.hostname or not url.isprintable():
        raise ValueError("give an address that starts with https:// or http://")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise ValueError("give an address without a user name, a query or a fragment")
    host = f"[{parts.hostname}]" if ":" in parts.hostname else parts.hostname
    port = "" if parts.port in (None, _DEFAULT_PORTS[parts.scheme]) else f":{parts.port}"
    return f"{parts.scheme}://{host}{port}{parts.path.rstrip('/')}/"


def secure_url(url: str) -> str:
    """The normalised address, if a key may be sent to it."""
    url = normalised_url(url)
    if not url.startswith("https:") and not _is_loopback(urlsplit(url).hostname or ""):
        raise ValueError("a peer's address must be https, except on this machine")
    return url


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
