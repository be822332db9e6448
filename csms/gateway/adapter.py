"""What a version's adapter is."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from csms.fleet.commands import Command
from csms.gateway.frames import Payload
from csms.gateway.line import Line
from csms.gateway.schemas import Schemas
from csms.gateway.station import Station

Handler = Callable[[Station, Payload], Awaitable[Payload]]


@dataclass(frozen=True)
class Adapter:
    version: str
    schemas: Schemas
    handlers: Mapping[str, Handler]
    perform: Callable[[Command, Line], Awaitable[Payload]]
