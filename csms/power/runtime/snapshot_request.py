"""Asks a site's controller for a snapshot, on whichever node it runs."""

from csms.bus import Endpoint, NoResponder
from csms.power.status.snapshot import SiteSnapshot
from csms.services import Services

# Keyed by site.
SITE_SNAPSHOT = Endpoint[None, SiteSnapshot]("site.state")


async def request_snapshot(services: Services, site_id: int | None) -> SiteSnapshot | None:
    """Return a site's snapshot once its controller has caught up, or None if there is no site or no controller."""
    try:
        return await services.bus.request(SITE_SNAPSHOT, None, key=site_id) if site_id else None
    except NoResponder:
        return None
