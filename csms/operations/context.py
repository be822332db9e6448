"""What an operation is given to work with."""

from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import TypeVar

from csms.bus import Topic
from csms.db.pool import Db
from csms.operations.principal import Principal
from csms.services import Services

T = TypeVar("T")
Stream = AsyncIterator[bytes]


@dataclass
class Context:
    """The caller, the database and the services of one call of an operation."""

    services: Services
    db: Db
    now: datetime
    parts: Sequence[object]
    principal: Principal
    body: Stream | None = None  # for an operation that takes a stream
    # The owner that the caller is bound to or has chosen. `db` and `services.pool` then have only that owner's rows.
    owner_id: int | None = None
    names_owner: bool = False  # a member of staff gave --owner, and so may be handing something over
    dry_run: bool = False  # an operation sets this to have all that it did undone
    audit_details: dict[str, object] = field(default_factory=dict)
    after_commit: list[Callable[[], None]] = field(default_factory=list)

    @property
    def site_ids(self) -> list[int] | None:
        """The only sites that the caller may see, or None for all."""
        return self.principal.site_ids

    def part(self, kind: type[T]) -> T:
        """Return the part of the server that has this type, from those that `csms.app` built."""
        return next(part for part in self.parts if isinstance(part, kind))

    def publish_after_commit(self, topic: Topic[T], message: T, *, key: int = 0) -> None:
        """Publish once the change has committed, so that listeners find it in the database."""
        self.after_commit.append(lambda: self.services.bus.publish(topic, message, key=key))
