"""What a version's adapter is."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from csms.fleet.commands import Command
from csms.gateway.adapters.call_context import CallContext
from csms.gateway.adapters.station import Station
from csms.gateway.rpc.messages import Payload
from csms.gateway.rpc.schemas import Schemas
from csms.sessions.energy.points import Reading
from csms.sessions.lookup import Session

Handler = Callable[[Station, Payload], Awaitable[Payload]]
# For a valid message that holds only readings of a running charging session, as nearly all do. Its answer is empty.
# None leaves the message to its handler.
FastPath = Callable[[Station, Payload], tuple[Session, list[Reading]] | None]


@dataclass(frozen=True)
class Adapter:
    version: str
    schemas: Schemas
    handlers: Mapping[str, Handler]
    fast_paths: Mapping[str, FastPath]
    perform: Callable[[Command, CallContext], Awaitable[Payload]]
