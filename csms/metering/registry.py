"""The meter sources, by the name that `meters.kind` stores."""

from typing import Any

from csms.metering.model import Meter
from csms.metering.source import MeterSource
from csms.metering.sources.http_poll import HttpPoll
from csms.metering.sources.http_push import HttpPush
from csms.services import Services

SOURCES: dict[str, type[MeterSource[Any]]] = {"http-poll": HttpPoll, "http-push": HttpPush}


def source_of(services: Services, meter: Meter) -> MeterSource[Any]:
    """Return a new source for a meter."""
    return SOURCES[meter.kind](services, meter)


def kinds_by_scheme() -> dict[str, str]:
    """Return the kind of source for each URL scheme. The scheme "" stands for no URL."""
    return {scheme: kind for kind, source in SOURCES.items() for scheme in source.url_schemes}
