"""Removing secrets from frames before anyone sees or stores them."""

import re
from typing import Any

import orjson

MASK = "***"

_SECRET_NAME = re.compile(
    r"authorizationkey|passw(?:or)?d|passphrase|secret|psk|simpin|pincode|(?:api|private|shared|wifi|wlan|wpa)\W?_?key",
    re.IGNORECASE,
)
# In a URL: all up to its last @, since a password may hold any character; its query; and a file's secret address.
_URL = re.compile(r"""(?<=:)(\\?/\\?/)(?:[^"]{0,600}@)?([^\s"?#]*)([?#][^\s"]+)?""")
_FILE_SECRET = re.compile(r"(?<=/files/)[0-9a-f]{32}|(?<=/files\\/)[0-9a-f]{32}")
_VALUE_NAMES = ("value", "attributevalue", "actualvalue")
# In a frame that is no JSON: a name, and its value, whether that is quoted, bare or cut short.
_NAMED_VALUE = re.compile(r"""(["'](\s*[\w.-]{1,80}\s*)["']\s*:\s*)("(?:[^"\\]|\\.)*"?|'[^']*'?|[^\s,{}\[\]]+)""")


def is_secret(name: str) -> bool:
    """Say whether a field, key or variable of this name holds a secret."""
    return bool(_SECRET_NAME.search(name))


def redact(value: Any, *, secret: bool = False) -> Any:
    """Return a copy of a payload with `MASK` in place of each secret.

    `secret` says that an enclosing object names a secret key or variable.
    """
    if isinstance(value, list):
        return [redact(item, secret=secret) for item in value]
    if not isinstance(value, dict):
        return _redact_text(value) if isinstance(value, str) else value
    # Faulty frames come here too, so keys may be in any case.
    fields = {key.strip().lower(): item for key, item in value.items()}
    secret = secret or is_secret(f"{fields.get('key')} {fields.get('variable')}")
    is_pin = str(fields.get("type")).strip().lower() == "keycode"

    def is_hidden_field(key: str) -> bool:
        return (
            (secret and key in _VALUE_NAMES)
            or (is_pin and key in ("idtoken", "additionalidtoken"))
            or (key == "key" and "server" in fields)  # a VPN's shared secret
            or is_secret(key)
        )

    return {
        key: MASK if is_hidden_field(key.strip().lower()) else redact(item, secret=secret)
        for key, item in value.items()
    }


def redact_frame(message: bytes) -> str:
    """Return a frame as text without its secrets, even if it is not valid JSON."""
    try:
        return orjson.dumps(redact(orjson.loads(message))).decode()
    except (ValueError, TypeError, RecursionError):
        return _redact_text(message.decode(errors="backslashreplace").replace("\0", "\\x00"))


def _redact_text(text: str) -> str:
    """Redact a string, which may be a URL or hold a vendor's own JSON, or a frame that cannot be parsed."""
    text = _FILE_SECRET.sub(MASK, _URL.sub(_redact_url, text))
    if not (is_secret(text) or any(word in text.lower() for word in ("keycode", "vpn", "idtoken"))):
        return text

    def redact_value(found: re.Match[str]) -> str:
        """Hide any value that may be secret. We cannot tell which key it belongs to, as that may be cut off."""
        name = found[2].strip().lower()
        is_hidden = name in (*_VALUE_NAMES, "idtoken") or is_secret(name) or (name == "key" and "vpn" in text.lower())
        return f'{found[1]}"{MASK}"' if is_hidden else found[0]

    return _NAMED_VALUE.sub(redact_value, text)


def _redact_url(found: re.Match[str]) -> str:
    slashes, location, query = found.groups()
    has_login = len(found[0]) > len(slashes + location + (query or ""))
    return slashes + (f"{MASK}@" if has_login else "") + location + (query[0] + MASK if query else "")
