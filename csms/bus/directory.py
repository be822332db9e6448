"""Which node serves what.

A request goes to one node only. Otherwise a wrong node's "not sent" could hide a command that was sent.
"""

from collections.abc import Mapping

from csms.bus import Subject


class ServiceDirectory:
    """The subjects that each node has a handler for, and since when."""

    def __init__(self) -> None:
        self._served: dict[str, dict[Subject, int]] = {}  # by node: since when, in nanoseconds

    def served_by(self, node: str) -> Mapping[Subject, int]:
        """Return what a node serves."""
        return self._served.get(node, {})

    def replace(self, node: str, served: Mapping[Subject, int]) -> None:
        """Set all that a node serves."""
        if served:
            self._served[node] = dict(served)
        else:
            self._served.pop(node, None)

    def update(self, node: str, subject: Subject, since: int | None) -> None:
        """Record since when a node serves a subject, or with None that it has stopped."""
        if since is None:
            self._served.get(node, {}).pop(subject, None)
        else:
            self._served.setdefault(node, {})[subject] = since

    def newest(self, subject: Subject) -> str | None:
        """Return the node that last began to serve a subject.

        There may be two, when a charger has reconnected and its former node has not noticed.
        """
        candidates = [(served[subject], node) for node, served in self._served.items() if subject in served]
        return max(candidates)[1] if candidates else None
