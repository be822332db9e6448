from csms.bus import NobodyServes, Service
from csms.power.status.snapshot import SiteState
from csms.services import Services

# Keyed by site.
SITE_STATE = Service[None, SiteState]("site.state")


async def state_of(services: Services, site_id: int) -> SiteState | None:
    try:
        return await services.bus.request(SITE_STATE, None, key=site_id)
    except NobodyServes:
        return None
