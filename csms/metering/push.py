"""Authenticates a meter that sends us its readings. Any node can take them."""

from csms.common.errors import Unauthenticated
from csms.metering.model import METERS_SQL, Meter
from csms.metering.registry import source_of
from csms.services import Services

PUSH_PATH = "/meter"


async def receive_reading(services: Services, key: str, body: bytes) -> None:
    """Publish the reading of the meter that has this key."""
    fingerprint = services.hasher.fingerprint(key.encode(errors="replace"))
    if (row := await services.pool.fetchrow(f"{METERS_SQL} where m.key_fingerprint = $1", fingerprint)) is None:
        raise Unauthenticated("meter-key-unknown")
    meter = Meter(**row)
    meter.publish(services.bus, source_of(services, meter).parse(body))
