"""The versions that we speak, by WebSocket subprotocol, newest first."""

import functools

from csms.gateway.adapter import Adapter
from csms.gateway.schemas import Schemas
from csms.gateway.v2 import incoming as v2_incoming
from csms.gateway.v2 import outgoing as v2_outgoing
from csms.gateway.v16 import incoming as v16_incoming
from csms.gateway.v16 import outgoing as v16_outgoing


def _v2(version: str) -> Adapter:
    return Adapter(version, Schemas(version), v2_incoming.HANDLERS, functools.partial(v2_outgoing.requests, version))


ADAPTERS = {
    "ocpp2.1": _v2("2.1"),
    "ocpp2.0.1": _v2("2.0.1"),
    "ocpp1.6": Adapter("1.6", Schemas("1.6"), v16_incoming.HANDLERS, v16_outgoing.requests),
}
