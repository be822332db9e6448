"""The one way in which Locations, Tariffs, Sessions and Tokens go to peers and come from them.

A module describes itself (`modules`), and is named in the list that the adapter gives to `Sync`.

Ours. The module publishes its objects as they are now, and only a real change moves `last_updated`:

    TOKENS = Outgoing("tokens", refresh, topics=[TOKENS_CHANGED], withdrawn_as=lambda token: token | {"valid": False})

    async def refresh(services, messages):  # `messages` is None when everything is due
        keys = await publish(services, TOKENS, tokens)  # or for one peer: `peer_id`, and perhaps its party `to`
        await withdraw_others(services, TOKENS, keys)

`refresher` calls that, `publishing` stores the objects, `sender` lists them, and `pusher` sends what is in a peer's
`push_queue`. `published(db, TOKENS, peer_id, Key(uid, type))` reads one back.

Theirs. `receiver` and `puller` write to `copies`, which runs the module's hook in the storing transaction:

    GUESTS = Incoming("tokens", Token, stored=hook)
    found = await received(db, GUESTS, uid, peer_id=peer.id)

For other searches, a module gives `ocpi_received` an index or a table of its own, and reads rows with `as_received`.
CDRs are `Pulled`: their module stores them itself. `supervisor` runs all this on the leader, while there is a link.
"""

from csms.roaming.ocpi.sync.copies import as_received, received
from csms.roaming.ocpi.sync.documents import Document
from csms.roaming.ocpi.sync.modules import Incoming, Key, Outgoing, Patch, Pulled, Received
from csms.roaming.ocpi.sync.publishing import publish, published, withdraw_others, writing
from csms.roaming.ocpi.sync.supervisor import Sync

__all__ = [
    "Document", "Incoming", "Key", "Outgoing", "Patch", "Pulled", "Received", "Sync",
    "as_received", "publish", "published", "received", "withdraw_others", "writing",
]  # fmt: skip
