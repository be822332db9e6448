"""Publish/subscribe and request/reply, between parts that need not share a machine.

A message may be lost or late, so every listener also reads the database from time to time. Keys are internal ids, never
names that people type.

`Bus` works within one process. With several nodes, `nats` extends it: a message becomes JSON (`codec`), is encrypted
(`encryption`), and goes to all nodes, or as a request to the one that serves it (`directory`).
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from csms.common import logs
from csms.common.errors import Unavailable

Body = TypeVar("Body")
Reply = TypeVar("Reply")
Handler = Callable[[Body], Awaitable[Reply]]
Unsubscribe = Callable[[], None]
Subject = tuple[str, int]  # a name and a key


# These two are not frozen, so that Python can store their type arguments in them, which `codec` reads.
@dataclass(eq=False)
class Topic(Generic[Body]):
    """A named channel for messages to any number of listeners."""

    name: str


@dataclass(eq=False)
class Endpoint(Generic[Body, Reply]):
    """A named channel for requests, each of which one handler answers."""

    name: str


class NoResponder(Exception):
    """No node has a handler for the request."""


class NotSent(Unavailable):
    """The request was not sent, because NATS cannot be reached."""


class NoReply(Unavailable):
    """No reply came, so the request may or may not have been carried out."""


class Bus:
    """The bus within one process."""

    def __init__(self) -> None:
        self._listeners: dict[Subject, tuple[Callable[[Any], None], ...]] = {}  # replaced, never changed
        self._handlers: dict[Subject, Handler[Any, Any]] = {}

    def publish(self, topic: Topic[Body], message: Body, *, key: int = 0) -> None:
        """Give a message to every listener of a topic and key."""
        self._deliver((topic.name, key), message)

    def _deliver(self, subject: Subject, message: object) -> None:
        """Call the listeners. One that fails or unsubscribes disturbs neither the publisher nor the others."""
        for listener in self._listeners.get(subject, ()):
            try:
                listener(message)
            except Exception:
                logs.exception("a listener failed", topic=subject[0])

    def subscribe(self, topic: Topic[Body], listener: Callable[[Body], None], *, key: int = 0) -> Unsubscribe:
        """Add a listener. It runs inside `publish`, so it must be quick and leave the work to a task."""
        subject = topic.name, key
        self._listeners[subject] = (*self._listeners.get(subject, ()), listener)

        def unsubscribe() -> None:
            others = [*self._listeners.pop(subject)]
            others.remove(listener)
            if others:
                self._listeners[subject] = tuple(others)

        return unsubscribe

    def serves(self, endpoint: Endpoint[Body, Reply], *, key: int) -> bool:
        """Return whether this process has the handler for a key."""
        return (endpoint.name, key) in self._handlers

    async def request(self, endpoint: Endpoint[Body, Reply], message: Body, *, key: int, seconds: float = 5) -> Reply:
        """Send a request and return its reply. `seconds` is how long to wait for another node."""
        handler = self._handlers.get((endpoint.name, key))
        if handler is None:
            raise NoResponder
        reply: Reply = await handler(message)
        return reply

    def serve(self, endpoint: Endpoint[Body, Reply], handler: Handler[Body, Reply], *, key: int) -> Unsubscribe:
        """Set the handler for a key. The newest wins, and an older one that leaves does not disturb it."""
        subject = endpoint.name, key
        self._handlers[subject] = handler

        def unsubscribe() -> None:
            if self._handlers.get(subject) is handler:
                del self._handlers[subject]

        return unsubscribe
