"""Taking the secrets out of frames before anyone sees or stores them."""

import re
from typing import Any

import orjson

MASK = "***"

_SECRET_NAME = re.compile(r"authorizationkey|password|passphrase|secret|psk|simpin", re.IGNORECASE)
# A password in a URL, and the secret in the address of a file.
_IN_URL = re.compile(r"(?<=://)[^/@\s\"]+(?=@)|(?<=/files/)[0-9a-f]{32}")
_STRING_VALUE = re.compile(
    r'(?i)("(?:value|attributeValue|idToken|[^"]{0,40}password[^"]{0,40})"\s*:\s*")(?:[^"\\]|\\.)*'
)


def is_secret(name: str) -> bool:
    return bool(_SECRET_NAME.search(name))


def masked(value: Any, *, secret: bool = False) -> Any:
    if isinstance(value, list):
        return [masked(item, secret=secret) for item in value]
    if not isinstance(value, dict):
        return _IN_URL.sub(MASK, value) if isinstance(value, str) else value
    # Faulty frames come here too, so keys may be in any case.
    fields = {key.lower(): item for key, item in value.items()}
    secret = secret or is_secret(f"{fields.get('key')} {fields.get('variable')}")
    is_pin = str(fields.get("type")).lower() == "keycode"

    def hides(key: str) -> bool:
        return (
            (secret and key in ("value", "attributevalue", "actualvalue"))
            or (is_pin and key == "idtoken")
            or is_secret(key)
        )

    return {key: MASK if hides(key.lower()) else masked(item, secret=secret) for key, item in value.items()}


def masked_frame(message: bytes) -> str:
    try:
        return orjson.dumps(masked(orjson.loads(message))).decode()
    except (ValueError, TypeError, RecursionError):
        text = _IN_URL.sub(MASK, message.decode(errors="backslashreplace").replace("\0", "\\x00"))
    # We cannot tell which value belongs to which key.
    return _STRING_VALUE.sub(rf"\1{MASK}", text) if is_secret(text) or "keycode" in text.lower() else text
