"""Which node serves what. A request goes to one only, or a wrong node's "not sent" could hide a command that was."""

from collections.abc import Mapping

from csms.bus import Subject


class Directory:
    def __init__(self) -> None:
        self._served: dict[str, dict[Subject, int]] = {}  # by node: since when, in nanoseconds

    def served_by(self, node: str) -> Mapping[Subject, int]:
        return self._served.get(node, {})

    def replace(self, node: str, served: Mapping[Subject, int]) -> None:
        if served:
            self._served[node] = dict(served)
        else:
            self._served.pop(node, None)

    def note(self, node: str, subject: Subject, since: int | None) -> None:
        if since is None:
            self._served.get(node, {}).pop(subject, None)
        else:
            self._served.setdefault(node, {})[subject] = since

    def newest(self, subject: Subject) -> str | None:
        """A charger may have connected anew while its former node has not noticed."""
        rivals = [(served[subject], node) for node, served in self._served.items() if subject in served]
        return max(rivals)[1] if rivals else None
