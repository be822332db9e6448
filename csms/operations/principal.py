"""Who is asking, in what role, and the API keys by which programs show it."""

from enum import StrEnum
from typing import Literal, NamedTuple, Self

from csms.db.pool import Row


class Role(StrEnum):
    ADMIN = "admin"
    OPERATOR = "operator"
    FINANCE = "finance"
    VIEWER = "viewer"
    METRICS = "metrics"  # for a key that reads /metrics and nothing else
    DRIVER = "driver"  # for operations on the caller's own affairs, which nobody else has


class Principal(NamedTuple):
    kind: Literal["user", "key", "driver"]
    id: int
    name: str
    role: Role
    site_ids: list[int] | None  # None: every site

    @classmethod
    def of_row(cls, kind: Literal["user", "key"], row: Row) -> Self:
        return cls(kind, row["id"], row["name"], Role(row["role"]), row["site_ids"])

    @classmethod
    def of_driver(cls, driver_id: int, name: str) -> Self:
        return cls("driver", driver_id, name, Role.DRIVER, None)

    def has_role(self, needed: Role) -> bool:
        if Role.DRIVER in (self.role, needed):
            return self.role is needed
        return (
            self.role in (Role.ADMIN, needed)
            or needed is Role.METRICS
            or (needed is Role.VIEWER and self.role is not Role.METRICS)
        )

    def may(self, needed: Role, site_id: int | None) -> bool:
        """The one rule of access. What is at no site concerns them all."""
        return self.has_role(needed) and (self.site_ids is None or site_id in self.site_ids)
