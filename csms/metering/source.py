"""What a meter source provides."""

from typing import ClassVar, Generic, TypeVar

import aiohttp
from pydantic import BaseModel

from csms.common.errors import Invalid
from csms.db.secrets.vault import KeyLost
from csms.metering.model import Meter, MeterReading
from csms.services import Services

Config = TypeVar("Config", bound=BaseModel)


class MeterSource(Generic[Config]):
    """Gets the readings of one meter. It implements `read`, or `parse` if the meter pushes.

    Both raise `Invalid` when there is no sound reading. That never repeats the URL, which may hold a password.
    """

    config_model: type[Config]  # its settings, which `meters.config` stores without encryption
    url_schemes: ClassVar[tuple[str, ...]]  # `csms meter set` chooses the source by these; "" stands for no URL
    is_pushed: ClassVar[bool] = False

    def __init__(self, services: Services, meter: Meter) -> None:
        self.services, self.meter, self.config = services, meter, self.config_model.model_validate(meter.config)

    @property
    def url(self) -> str:
        """The meter's URL, decrypted."""
        try:
            return self.services.vault.decrypt(self.meter.url or "")
        except KeyLost as loss:
            raise Invalid("meter-url-lost", reason=loss.message) from None

    async def read(self, http: aiohttp.ClientSession) -> MeterReading:
        """Return a new reading, or fail within a few seconds.

        A source that polls asks the meter. One that listens gives its newest message, or waits for the next.
        """
        raise NotImplementedError

    def parse(self, body: bytes) -> MeterReading:
        """Return the reading in what the meter has sent."""
        raise NotImplementedError

    async def aclose(self) -> None:
        """Close any connection that `read` has kept open."""
