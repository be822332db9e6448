"""The bus topics that announce changes to sites and chargers."""

from typing import NamedTuple

from csms.bus import Topic

SITE_CHANGED = Topic[int]("site.changed")
"""A site's wiring, policy or set of chargers has changed. The message is the site's key."""

CHARGER_CHANGED = Topic[None]("charger.changed")
"""Keyed by charger: it has connected, disconnected or booted, or a charging session on it has changed."""

CHARGER_CONNECTED = Topic[tuple[int, int]]("charger.connected")
"""A charger's key and the number of its new connection, which ends any earlier one on another node."""

DISCONNECT_WANTED = Topic[str]("charger.shut-out")
"""Keyed by charger: its connection must be closed. The message is the reason in the WebSocket's close frame."""

CHARGER_REFUSED = Topic[None]("charger.refused")
"""Keyed by charger: it has tried to connect, and was refused because it is being tested."""


class ChargerReady(NamedTuple):
    """A charger that now takes calls, and whether it has just booted."""

    charger_id: int
    booted: bool


CHARGER_READY = Topic[ChargerReady]("charger.ready")
"""A charger has booted, or has reconnected without a boot, and now takes calls."""

STATUS_WANTED = Topic[int]("charger.status-wanted")
"""A charger has reconnected and said nothing of its connectors. The message is its key."""

CHARGER_RECONFIGURED = Topic[int]("charger.reconfigured")
"""The operator has changed a key of a charger's configuration. The message is the charger's key."""

SITE_CONFIGURED = Topic[int]("site.configured")
"""A site's configuration for its chargers has changed. The message is the site's key."""

FLEET_CHANGED = Topic[None]("fleet.changed")
"""The operator has changed or retired a charger."""


class PublishedCharger(NamedTuple):
    """A charger that peers are told about."""

    charger_id: int


PUBLISHED_CHARGER_CHANGED = Topic[PublishedCharger]("charger.published-changed")
"""Such a charger has reported a status, or has changed otherwise. The statuses of all others are not announced."""
