"""A meter that we ask for JSON over HTTP."""

import asyncio

import aiohttp

from csms.common.errors import Invalid
from csms.common.http_client import BLOCKED_REASON, was_blocked
from csms.metering.model import MeterReading
from csms.metering.source import MeterSource
from csms.metering.sources.json_reading import MAX_BODY_BYTES, JsonFields, read_amps

_TIMEOUT_SECONDS = 4


class HttpPoll(MeterSource[JsonFields]):
    """Fetches each reading from the meter's URL."""

    config_model, url_schemes = JsonFields, ("http", "https")

    async def read(self, http: aiohttp.ClientSession) -> MeterReading:
        """Ask the meter. A redirect is not followed."""
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS), http.get(self.url, allow_redirects=False) as response:
                if response.status != 200:
                    raise Invalid("meter-http-status", status=response.status)
                body = b""
                async for part in response.content.iter_any():
                    if len(body := body + part) > MAX_BODY_BYTES:
                        raise Invalid("meter-answer-too-large", kib=MAX_BODY_BYTES >> 10)
        except TimeoutError:
            raise Invalid("meter-timeout", seconds=_TIMEOUT_SECONDS) from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            reason = BLOCKED_REASON if was_blocked(error) else type(error).__name__
            raise Invalid("meter-unreachable", reason=reason) from None
        return MeterReading(self.services.clock.now(), read_amps(body, self.config.fields, self.meter.phases))
