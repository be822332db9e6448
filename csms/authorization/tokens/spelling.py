"""The spellings of one id. A reader may show the card `5AC3E19B` as `5a:c3:e1:9b`."""

import re

from csms.common.values import PROVIDER_ID

# How most 1.6 firmware writes a vehicle's id. The 2.x adapter writes it so too.
VEHICLE_PREFIX = "VID:"

_SEPARATOR = re.compile("[: -]")
# The 4 to 10 bytes of a card's number, perhaps after another provider's id.
_SEPARATED = re.compile(r"([^*]+\*)?([0-9a-fA-F]{2}(?:[: -][0-9a-fA-F]{2}){3,9})")


def vehicle_uid(vehicle_id: str) -> str:
    """Return the token id for a vehicle's id."""
    return VEHICLE_PREFIX + re.sub(r"[:\s-]", "", vehicle_id.upper().removeprefix(VEHICLE_PREFIX))


def is_vehicle(uid: str) -> bool:
    """Say whether a token id is a vehicle's."""
    return uid.upper().startswith(VEHICLE_PREFIX)


def split_short_form(text: str) -> tuple[str, str] | None:
    """Return the provider's id and the other id in a text such as `BETA*A1B2C3`."""
    provider_id, _, token_id = text.partition("*")
    return (provider_id, token_id) if token_id and PROVIDER_ID.fullmatch(provider_id) else None


def without_separators(uid: str) -> str:
    """Remove the separators from a card's number or a vehicle's id. In any other id they mean something, and stay."""
    if is_vehicle(uid):
        return vehicle_uid(uid)
    found = _SEPARATED.fullmatch(uid)
    return (found[1] or "") + _SEPARATOR.sub("", found[2]) if found else uid


def token_key(uid: str) -> str:
    """Return the form that all spellings of an id share. The database has the same function."""
    return without_separators(uid).lower()
