"""News about the fleet."""

from typing import NamedTuple

from csms.bus import Topic

# A site's wiring, policy or set of chargers has changed. The message is the site's key.
SITE_CHANGED = Topic[int]("site.changed")

# Keyed by charger: it has connected, left or booted, or a charging session on it has changed.
CHARGER_CHANGED = Topic[None]("charger.changed")

# A charger's key and the number of its new connection, which ends any earlier one on another node.
CHARGER_CONNECTED = Topic[tuple[int, int]]("charger.connected")

# Keyed by charger: its present connection may not go on. The message is the reason.
CHARGER_SHUT_OUT = Topic[str]("charger.shut-out")

# Keyed by charger: it has tried to connect, and was refused because it is being tested.
CHARGER_REFUSED = Topic[None]("charger.refused")


class Ready(NamedTuple):
    charger_id: int
    booted: bool


# A charger has booted, or has come back without a boot, and now takes calls.
CHARGER_READY = Topic[Ready]("charger.ready")

# A charger has come back and said nothing of its connectors. The message is its key.
STATUS_WANTED = Topic[int]("charger.status-wanted")

# The operator has changed a key of a charger's configuration. The message is the charger's key.
CHARGER_RECONFIGURED = Topic[int]("charger.reconfigured")

# A site's configuration for its chargers has changed. The message is the site's key.
SITE_CONFIGURED = Topic[int]("site.configured")

# The operator has changed or retired a charger.
FLEET_CHANGED = Topic[None]("fleet.changed")
