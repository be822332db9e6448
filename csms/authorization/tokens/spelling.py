"""The spellings of one id. A reader may show the card `5AC3E19B` as `5a:c3:e1:9b`."""

import re

from csms.authorization.tokens.unknown import is_vehicle, vehicle_uid

_SEPARATOR = re.compile("[: -]")
# The 4 to 10 bytes of a card's number, perhaps after another provider's id.
_SEPARATED = re.compile(r"([^*]+\*)?([0-9a-fA-F]{2}(?:[: -][0-9a-fA-F]{2}){3,9})")


def without_separators(uid: str) -> str:
    """Of a card's number or a vehicle's id. In any other id they mean something."""
    if is_vehicle(uid):
        return vehicle_uid(uid)
    found = _SEPARATED.fullmatch(uid)
    return (found[1] or "") + _SEPARATOR.sub("", found[2]) if found else uid


def token_key(uid: str) -> str:
    """What all its spellings have in common. The database has the same function."""
    return without_separators(uid).lower()
