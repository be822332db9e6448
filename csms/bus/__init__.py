"""Messages between parts that need not share a machine.

A message may be lost or late, so whoever listens also reconciles from the database.
Keys are internal ones, never names that people type.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from csms.common import logs
from csms.common.errors import Unavailable

Message = TypeVar("Message")
Reply = TypeVar("Reply")
Unsubscribe = Callable[[], None]
Subject = tuple[str, int]  # a name and a key


# These two are not frozen, so that Python can note their type arguments in them, which `codec` reads.
@dataclass(eq=False)
class Topic(Generic[Message]):
    """News for any number of listeners."""

    name: str


@dataclass(eq=False)
class Service(Generic[Message, Reply]):
    """Requests for one server."""

    name: str


class NobodyServes(Exception):
    pass


class CutOff(Unavailable):
    """The request was not sent."""


class NoReply(Unavailable):
    """The request may or may not have been carried out."""


class Bus:
    """The bus within one process."""

    def __init__(self) -> None:
        self._listeners: dict[Subject, tuple[Callable[[Any], None], ...]] = {}  # replaced, never changed
        self._servers: dict[Subject, Callable[[Any], Awaitable[Any]]] = {}

    def publish(self, topic: Topic[Message], message: Message, *, key: int = 0) -> None:
        self._deliver((topic.name, key), message)

    def _deliver(self, subject: Subject, message: object) -> None:
        """A listener that fails, or unsubscribes, disturbs neither the publisher nor the other listeners."""
        for listener in self._listeners.get(subject, ()):
            try:
                listener(message)
            except Exception:
                logs.exception("a listener failed", topic=subject[0])

    def subscribe(self, topic: Topic[Message], listener: Callable[[Message], None], *, key: int = 0) -> Unsubscribe:
        """The listener runs inside `publish`, so it only takes note and leaves the work to a task."""
        subject = topic.name, key
        self._listeners[subject] = (*self._listeners.get(subject, ()), listener)

        def unsubscribe() -> None:
            others = [*self._listeners.pop(subject)]
            others.remove(listener)
            if others:
                self._listeners[subject] = tuple(others)

        return unsubscribe

    def serves(self, service: Service[Message, Reply], *, key: int) -> bool:
        """Whether this very process does."""
        return (service.name, key) in self._servers

    async def request(
        self, service: Service[Message, Reply], message: Message, *, key: int, seconds: float = 5
    ) -> Reply:
        """`seconds` is how long another node is waited for."""
        server = self._servers.get((service.name, key))
        if server is None:
            raise NobodyServes
        reply: Reply = await server(message)
        return reply

    def serve(
        self, service: Service[Message, Reply], server: Callable[[Message], Awaitable[Reply]], *, key: int
    ) -> Unsubscribe:
        """The newest server for a key wins, and an older one that leaves does not disturb it."""
        subject = service.name, key
        self._servers[subject] = server

        def unsubscribe() -> None:
            if self._servers.get(subject) is server:
                del self._servers[subject]

        return unsubscribe
