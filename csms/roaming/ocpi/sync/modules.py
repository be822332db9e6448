"""How a module describes itself: what it sends, and what it receives."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from csms.bus import Topic
from csms.common.messages import Message
from csms.db.pool import Connection
from csms.roaming.ocpi.objects.types import OwnedObject, Party
from csms.roaming.ocpi.sync.documents import Document
from csms.roaming.ocpi.transport.links import Link
from csms.services import Services

Model = TypeVar("Model", bound=OwnedObject)

_RECEIVING_ROLES = {
    "locations": ("EMSP", "NSP", "NAP", "OTHER"),
    "tariffs": ("EMSP", "NSP", "NAP", "OTHER"),
    "sessions": ("EMSP", "SCSP"),
    "tokens": ("CPO",),
}


class Key(NamedTuple):
    """What tells an object from the others of its party and module."""

    id: str  # in upper case
    type: str = ""  # a token's


def key_of(module: str, document: Document) -> Key:
    """Return the key of a module's object."""
    return Key(id_of(module, document).upper(), str(document["type"]).upper() if module == "tokens" else "")


def id_of(module: str, document: Document) -> str:
    """Return an object's id, as its owner writes it."""
    return str(document["uid" if module == "tokens" else "id"])


def receivers_of(link: Link, module: str) -> list[Party]:
    """Return the parties that our objects of a module go to. A hub passes them on."""
    return [link.hub] if link.hub else link.with_role(*_RECEIVING_ROLES[module])


def senders_of(link: Link, module: str) -> list[Party]:
    """Return the parties that we ask for their objects of a module. A hub answers for all behind it."""
    return [link.hub] if link.hub else link.with_role("EMSP" if module == "tokens" else "CPO")


def is_suspended(link: Link) -> bool:
    """Say whether only what is binding is still exchanged with a peer."""
    return link.peer.state == "suspended"


class Patch(NamedTuple):
    """One of the PATCHes that turn one version of an object into the next."""

    path: Sequence[str]  # below the object, such as an EVSE's uid
    body: Document


@dataclass(frozen=True, eq=False)
class Outgoing:
    """A module whose objects we publish."""

    name: str  # OCPI's identifier
    # Publishes the objects. It gets the bus messages since its last run, or None when it must look at everything:
    # at the start, when the links change, and every so often. It runs on the leader, and only while there is a link.
    refresh: Callable[[Services, list[Any] | None], Awaitable[None]]
    topics: Sequence[Topic[Any]] = ()
    every_seconds: float = 300
    pause_seconds: float = 0.2  # after a refresh, so that the next serves a whole burst
    # Whether a peer must know this whatever else happens, such as a blocked token. It is pushed first, and it is all
    # that a suspended peer gets.
    is_binding: Callable[[Document], bool] = lambda _: False
    # The last state of an object that is withdrawn. Without one, it is deleted at the peer.
    withdrawn_as: Callable[[Document], Document] | None = None
    # Gets the versions before and after a change. With no PATCHes, the whole object is PUT.
    patch: Callable[[Document, Document], Sequence[Patch]] | None = None


class Received(NamedTuple, Generic[Model]):
    """A peer's object."""

    id: int  # in `ocpi_received`. A module's own table can refer to it, `on delete cascade`
    peer_id: int
    party: Party
    object: Model


@dataclass(frozen=True, eq=False)
class Incoming(Generic[Model]):
    """A module whose objects we keep a copy of."""

    name: str
    model: type[Model]
    # These run in the storing transaction, with up to 250 objects that are new or changed, or about to be deleted.
    stored: Callable[[Services, Connection, Link, list[Received[Model]]], Awaitable[bool | None]] | None = None
    removed: Callable[[Services, Connection, Link, list[Received[Model]]], Awaitable[bool | None]] | None = None
    topic: Topic[int] | None = None  # gets the peer's id, after a change has committed, unless its hook said False
    every_seconds: float = 3600  # between pulls
    wanted: Topic[int] | None = None  # a peer's id on it asks for a pull now


@dataclass(frozen=True, eq=False)
class Pulled:
    """A module that stores its objects itself, and only wants them pulled."""

    name: str
    # Stores a page of unchecked JSON, in which some objects may repeat, and returns why it skipped any.
    # If it raises, the pull fails and is repeated from the same time.
    store: Callable[[Services, Link, list[Any]], Awaitable[Sequence[Message | str]]]
    every_seconds: float = 3600
