"""Giving every node the same secret key, without that key ever being in the database.

A node that lacks it leaves a public key there, and a running node answers with the secret key, encrypted to that.
So it takes the right to write to the live database to get it. A backup is not enough.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_der_public_key

from csms.common import logs
from csms.common.clock import Clock
from csms.common.errors import Failure
from csms.common.tasks import PeriodicTask
from csms.db.nodes import SILENT_SQL, Node
from csms.db.pool import Connection, Pool
from csms.db.secrets.vault import Vault, open_vault, read_keys

_PADDING = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)
_ANY_NODE_ALIVE = f"select exists (select from nodes where not {SILENT_SQL})"
_LOCK = "hashtext('fairamp secret key')"
_POLL_SECONDS, _TIMEOUT_SECONDS = 0.1, 20


@contextlib.asynccontextmanager
async def shared_vault(db: Connection, file: Path, clock: Clock) -> AsyncIterator[Vault]:
    """Give a vault with the running nodes' key, or with our own if none runs.

    Other nodes wait to start until the block ends, so register this node inside it.
    """
    await db.execute(f"select pg_advisory_lock({_LOCK})")
    in_use = await db.fetchval("select secret_key_id from installation")
    current = next((key for key in read_keys(file) if _key_id(Vault([key])) == in_use), None)
    if not await db.fetchval(_ANY_NODE_ALIVE):
        current = None
    elif current is None:
        current = await _request_key(db, clock)
    vault = open_vault(file, current)
    await db.execute("update installation set secret_key_id = $1", _key_id(vault))
    yield vault
    await db.execute(f"select pg_advisory_unlock({_LOCK})")


def key_sharing_task(pool: Pool, vault: Vault, node: Node, clock: Clock) -> PeriodicTask:
    """Return the task that answers new nodes' requests for the secret key."""

    async def answer() -> None:
        query = "select secret_key_id, (select public_key from key_requests where answer is null) from installation"
        ((in_use, asker),) = await pool.fetch(query)
        if in_use != _key_id(vault):  # another node took this one for dead, and has begun with a key of its own
            node.evicted.set()
        elif asker and isinstance(public_key := load_der_public_key(asker), rsa.RSAPublicKey):
            encrypted = public_key.encrypt(vault.keys[0], _PADDING)
            await pool.execute("update key_requests set answer = $2 where public_key = $1", asker, encrypted)

    return PeriodicTask("sharing the secret key", answer, clock, every_seconds=0.5)


async def _request_key(db: Connection, clock: Clock) -> bytes | None:
    """Get the secret key from a running node. Return None if the nodes turn out to have died."""
    private_key = await asyncio.to_thread(rsa.generate_private_key, 65537, 2048)
    public_key = private_key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    await db.execute("delete from key_requests")
    await db.execute("insert into key_requests (public_key) values ($1)", public_key)
    deadline = clock.monotonic() + _TIMEOUT_SECONDS
    while await db.fetchval(_ANY_NODE_ALIVE):
        if answer := await db.fetchval("delete from key_requests where answer is not null returning answer"):
            logs.info("the secret key was fetched from another node")
            return private_key.decrypt(answer, _PADDING)
        if clock.monotonic() > deadline:
            raise Failure("secret-key-not-shared")
        await clock.sleep(_POLL_SECONDS)
    await db.execute("delete from key_requests")
    return None


def _key_id(vault: Vault) -> bytes:
    return vault.derived_key("its id")
