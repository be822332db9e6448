"""The keys that peers send to us. A new one overlaps with the old, so that no message is refused while they change."""

import secrets
from datetime import datetime, timedelta

from csms.accounts.peers import Peer, peer_with_id
from csms.common.messages import Message
from csms.db.pool import Db, unless_taken
from csms.db.secrets.hashing import Hasher

_IN_FLIGHT = timedelta(minutes=1)  # how long a request with the old key may still be on its way


def new_key() -> str:
    """Return a random key for one direction of a link."""
    return secrets.token_hex(24)


async def accept_key(db: Db, hasher: Hasher, peer_id: int, key: str, until: datetime | None = None) -> None:
    """Accept a key from a peer from now on, beside its others. An invitation's key lasts only `until` then."""
    fingerprint = hasher.fingerprint(key.encode())
    await db.execute("delete from peer_keys where peer_id = $1 and fingerprint = $2", peer_id, fingerprint)
    with unless_taken(Message("peer-key-taken")):
        await db.execute(
            "insert into peer_keys (fingerprint, peer_id, expires_at) values ($1, $2, $3)", fingerprint, peer_id, until
        )


async def peer_with_key(db: Db, hasher: Hasher, key: str, now: datetime) -> Peer | None:
    """Return the peer that sends this key, or None.

    A key's first use ends those before it: an invitation at once, and others once what was sent has arrived.
    """
    row = await db.fetchrow(
        """select id, peer_id, not used and expires_at is null as first_use from peer_keys
           where fingerprint = $1 and $2 < coalesce(expires_at, 'infinity')""",
        hasher.fingerprint(key.encode()),
        now,
    )
    if row is None:
        return None
    if row["first_use"]:
        await db.execute(
            """with marked as (update peer_keys set used = true where id = $1),
                    ended as (delete from peer_keys where peer_id = $2 and id < $1 and expires_at is not null)
               update peer_keys set expires_at = $3 where peer_id = $2 and id < $1 and expires_at is null""",
            row["id"],
            row["peer_id"],
            now + _IN_FLIGHT,
        )
    return await peer_with_id(db, row["peer_id"])
