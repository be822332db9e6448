"""The interface of an OCPP version's adapter."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from csms.fleet.commands import Command
from csms.gateway.adapters.call_context import CallContext
from csms.gateway.adapters.station import Station
from csms.gateway.rpc.messages import Payload
from csms.gateway.rpc.schemas import Schemas
from csms.sessions.energy.model import Reading
from csms.sessions.lookup import RecordedSession

Handler = Callable[[Station, Payload], Awaitable[Payload]]
"""Handles a charger's request, and returns the payload of the reply."""
FastPath = Callable[[Station, Payload], tuple[RecordedSession, list[Reading]] | None]
"""Reads a valid request that holds only readings of a running charging session, as nearly all do.

The reply to such a request is empty. None leaves the request to its handler.
"""


@dataclass(frozen=True)
class Adapter:
    """All that differs between OCPP versions.

    The handlers and fast paths are by action, and `perform` is for commands.
    """

    schemas: Schemas
    handlers: Mapping[str, Handler]
    fast_paths: Mapping[str, FastPath]
    perform: Callable[[Command, CallContext], Awaitable[Payload]]
