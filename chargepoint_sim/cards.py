"""How a charger handles tokens: its card reader, its local authorization list, and its cache.

A token is text. `VID:…` is a vehicle's id, and `PIN:…` a code that is typed on a 2.x charger.
"""

import re
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from chargepoint_sim.profiles import unix_time

MAX_LIST_ENTRIES, MAX_ENTRIES_PER_UPDATE = 50, 8
TOKEN_SETTINGS = {
    "list_enabled": "true",
    "authorizes_offline": "true",
    "accepts_unknown": "false",
    "cache_enabled": "true",
}
CARD_FAULTS = {
    "lower-case-cards": "Its reader writes lower case, and it finds only lower-case cards in its list.",
    "cards-with-colons": "Its reader writes colons between the bytes.",
    "no-local-list": "It keeps no local list.",
    "list-switched-off": "Its local list is switched off, and cannot be switched on.",
    "keeps-cache": "It refuses to clear its cache.",
    "no-cache": "It has no cache, and ClearCache deletes the transactions that it has queued.",
}

_NUMBER = re.compile("(?:[0-9A-Fa-f]{2}){4,10}")


class ListEntry(NamedTuple):
    """One token in an update of the local authorization list."""

    token: str
    listed: bool  # False takes it off the list
    expiry: str | None


class Cards:
    """A charger's card reader, local authorization list and authorization cache."""

    def __init__(self, settings: dict[str, str], clock: Callable[[], float]) -> None:
        self._settings, self._clock = settings, clock
        self._faults: Collection[str] = ()
        # Each maps a token to the Unix time at which it expires.
        self.listed: dict[str, float] = {}
        self.cache: dict[str, float] = {}
        self.version = 0
        settings |= TOKEN_SETTINGS

    def set_faults(self, faults: Collection[str], clock: Callable[[], float]) -> None:
        """Switch on the faults, and use the charger's clock, which may be wrong."""
        self._faults, self._clock = faults, clock
        if "list-switched-off" in faults:
            self._settings["list_enabled"] = "false"
        for fault, setting in (("no-local-list", "list_enabled"), ("no-cache", "cache_enabled")):
            if fault in faults:
                del self._settings[setting]

    def accepts_setting(self, name: str, value: str) -> bool:
        """Return whether one of the `TOKEN_SETTINGS` can be set to this value."""
        is_stuck = name == "list_enabled" and "list-switched-off" in self._faults
        return name in self._settings and value in ("true", "false") and not is_stuck

    def is_on(self, name: str) -> bool:
        """Return whether one of the `TOKEN_SETTINGS` is switched on."""
        return self._settings.get(name) == "true"

    def read(self, token: str) -> str:
        """Return a token as the card reader writes it."""
        if not _NUMBER.fullmatch(token):
            return token
        token = ":".join(re.findall("..", token)) if "cards-with-colons" in self._faults else token
        return token.lower() if "lower-case-cards" in self._faults else token

    def is_same(self, one: str, other: str) -> bool:
        """Return whether the charger takes two tokens to be the same."""
        return self._key(one) == self._key(other)

    def knows_offline(self, token: str) -> bool:
        """Return whether the token may charge while the charger is offline. The list is checked before the cache."""
        key = self._key(self.read(token))
        for switch, known in (("list_enabled", self.listed), ("cache_enabled", self.cache)):
            if self.is_on(switch) and key in known:
                return self.is_on("authorizes_offline") and self._clock() < known[key]
        return self.is_on("accepts_unknown")

    def heard(self, token: str, status: str, expiry: str | None) -> None:
        """Store the central system's answer about a token in the cache."""
        if self.is_on("cache_enabled"):
            self.cache[self._key(token)] = _seconds(expiry) if status == "Accepted" else 0

    def clear_cache(self) -> bool:
        """Clear the cache if the charger is willing to, and return whether it did."""
        is_accepted = "keeps-cache" not in self._faults and self.is_on("cache_enabled")
        if is_accepted:
            self.cache.clear()
        return is_accepted

    def update_list(self, version: int, update_type: str, entries: Iterable[ListEntry]) -> str:
        """Apply a SendLocalList, whole or not at all, and return its status."""
        given = [*entries]
        changes = {self._key(entry.token): entry for entry in given}
        if update_type != "Full" and version <= self.version:
            return "VersionMismatch"
        kept = {} if update_type == "Full" else {key: at for key, at in self.listed.items() if key not in changes}
        updated = kept | {key: _seconds(entry.expiry) for key, entry in changes.items() if entry.listed}
        if len(given) > min(len(changes), MAX_ENTRIES_PER_UPDATE) or len(updated) > MAX_LIST_ENTRIES:
            return "Failed"
        self.listed, self.version = updated, version
        return "Accepted"

    def _key(self, token: str) -> str:
        return token if "lower-case-cards" in self._faults else token.upper()


def _seconds(expiry: str | None) -> float:
    return unix_time(expiry) if expiry else float("inf")
