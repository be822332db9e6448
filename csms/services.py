"""The services that are built once and handed to every part of the server."""

from dataclasses import dataclass

from csms.bus import Bus
from csms.common.clock import Clock
from csms.common.data_dir import Addresses
from csms.db.nodes import Node
from csms.db.pool import Pool
from csms.db.secrets.hashing import Hasher
from csms.db.secrets.vault import Vault


@dataclass(frozen=True)
class Services:
    """What every part of a running server shares."""

    pool: Pool
    bus: Bus
    clock: Clock
    hasher: Hasher
    vault: Vault
    provider_id: str
    addresses: Addresses
    node: Node
