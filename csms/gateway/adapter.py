"""What a version's adapter is."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from csms.fleet.commands import Command
from csms.gateway.frames import Payload
from csms.gateway.line import Line
from csms.gateway.schemas import Schemas
from csms.gateway.station import Station
from csms.sessions.lookup import Session
from csms.sessions.readings import Reading

Handler = Callable[[Station, Payload], Awaitable[Payload]]
# For a valid message that holds only readings of a running charging session, as nearly all do. Its answer is empty.
# None leaves the message to its handler.
Shortcut = Callable[[Station, Payload], tuple[Session, list[Reading]] | None]


@dataclass(frozen=True)
class Adapter:
    version: str
    schemas: Schemas
    handlers: Mapping[str, Handler]
    shortcuts: Mapping[str, Shortcut]
    perform: Callable[[Command, Line], Awaitable[Payload]]
