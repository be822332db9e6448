"""Who is calling, and in what role."""

from enum import StrEnum
from typing import Literal, NamedTuple, Self

from csms.db.isolation.tables import PROVIDER
from csms.db.pool import Row


class Role(StrEnum):
    """What a caller may do."""

    ADMIN = "admin"
    OPERATOR = "operator"
    FINANCE = "finance"
    VIEWER = "viewer"
    METRICS = "metrics"  # for a key that reads /metrics and nothing else
    GRID = "grid"  # for a key that sets the grid operator's limit and nothing else
    DRIVER = "driver"  # for operations on the caller's own affairs, which nobody else has


class Principal(NamedTuple):
    """An identified caller: a user, an API key or a driver."""

    kind: Literal["user", "key", "driver"]
    id: int
    name: str
    role: Role
    site_ids: list[int] | None  # None: every site
    owner_id: int | None = None  # the owner that a user or key is bound to. None: the staff, who see every owner
    chosen_owner_id: int | None = None  # the one that a member of staff has switched the dashboard to

    @classmethod
    def of_row(cls, kind: Literal["user", "key"], row: Row) -> Self:
        """Make one from a row of `users` or `api_keys`."""
        owner_id = None if row["owner_id"] == PROVIDER else row["owner_id"]
        return cls(kind, row["id"], row["name"], Role(row["role"]), row["site_ids"], owner_id)

    @classmethod
    def of_driver(cls, driver_id: int, name: str) -> Self:
        """Make one for a driver."""
        return cls("driver", driver_id, name, Role.DRIVER, None)

    def has_role(self, needed: Role) -> bool:
        """Return whether the caller's role includes another. Drivers and staff have nothing in common."""
        if Role.DRIVER in (self.role, needed):
            return self.role is needed
        if self.role in (Role.METRICS, Role.GRID):
            return self.role is needed
        if needed is Role.GRID:
            return self.role in (Role.ADMIN, Role.OPERATOR)
        return self.role in (Role.ADMIN, needed) or needed in (Role.VIEWER, Role.METRICS)

    def may(self, needed: Role, site_id: int | None) -> bool:
        """Return whether the caller has a role at a site. What is at no site needs access to every site."""
        return self.has_role(needed) and (self.site_ids is None or site_id in self.site_ids)
