"""Identifying a driver by their personal link, which opens their page."""

from csms.operations.principal import Principal
from csms.services import Services


async def driver_by_link(services: Services, secret: str) -> Principal | None:
    """Return the driver whose link has this secret, or None."""
    query = "select d.id, d.name from driver_links l join drivers d on d.id = l.driver_id where l.fingerprint = $1"
    row = await services.pool.fetchrow(query, services.hasher.fingerprint(secret.encode(errors="replace")))
    return Principal.of_driver(*row) if row else None
