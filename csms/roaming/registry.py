"""The roaming protocols, by the name that `peers.protocol` stores."""

from collections.abc import Callable, Iterator

import aiohttp

from csms.accounts.peers import Peer
from csms.roaming.ispcp.adapter import IspcpAdapter
from csms.roaming.ocpi.adapter import OcpiAdapter
from csms.roaming.protocol import RoamingProtocol
from csms.services import Services

PROTOCOLS: dict[str, Callable[[Services, aiohttp.ClientSession], RoamingProtocol]] = {
    "ispcp": IspcpAdapter,
    "ocpi": OcpiAdapter,
}


class Protocols:
    """A running adapter for each protocol."""

    def __init__(self, services: Services, http: aiohttp.ClientSession) -> None:
        self._by_name = {name: build(services, http) for name, build in PROTOCOLS.items()}

    def __iter__(self) -> Iterator[RoamingProtocol]:
        return iter(self._by_name.values())

    def of(self, peer: Peer) -> RoamingProtocol:
        """Return the adapter for the protocol that a peer speaks."""
        return self._by_name[peer.protocol]
