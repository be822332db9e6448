"""A meter that posts JSON to us."""

from csms.metering.model import MeterReading
from csms.metering.source import MeterSource
from csms.metering.sources.json_reading import JsonFields, read_amps


class HttpPush(MeterSource[JsonFields]):
    """Takes each reading from the body of a request. The meter has a key, and no URL."""

    config_model, url_schemes, is_pushed = JsonFields, ("",), True

    def parse(self, body: bytes) -> MeterReading:
        """Return the reading in a JSON body."""
        return MeterReading(self.services.clock.now(), read_amps(body, self.config.fields, self.meter.phases))
