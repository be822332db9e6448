"""News about the fleet."""

from csms.bus import Topic

# A site's wiring, policy or set of chargers has changed. The message is the site's key.
SITE_CHANGED = Topic[int]("site.changed")

# Keyed by charger: it has connected, left or booted, or a charging session on it has changed.
CHARGER_CHANGED = Topic[None]("charger.changed")

# Keyed by charger: its present connection may not go on. The message is the reason.
CHARGER_SHUT_OUT = Topic[str]("charger.shut-out")
