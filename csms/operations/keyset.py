"""A page of a long list, chosen by the database. The cursor is a key, so rows that come or go shift nothing."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Self, TypeVar

from csms.db.pool import Db
from csms.operations.pagination import ListQuery, Page

T = TypeVar("T")


class KeysetQuery:
    """Builds what follows `where` in the query for one page, and its values.

    Only the conditions in use are written, so that each combination gets a plan of its own.
    """

    def __init__(self, query: ListQuery, order: str) -> None:
        self._query, self._order = query, order
        self._conditions: list[str] = []
        self.values: list[object] = []

    @classmethod
    def newest_first(cls, query: ListQuery, key: str) -> Self:
        """Begin a query in falling order of a numeric column."""
        return cls(query, f"{key} desc").where(f"{key} < {{}}::bigint", query.position(int))

    @classmethod
    def oldest_first(cls, query: ListQuery, key: str) -> Self:
        """Begin a query in rising order of a numeric column."""
        return cls(query, key).where(f"{key} > {{}}::bigint", query.position(int))

    @classmethod
    def by_name(cls, query: ListQuery, name: str) -> Self:
        """Begin a query in the order of a unique name, ignoring case."""
        return cls(query, f"lower({name})").where(f"lower({name}) > lower({{}})", query.position(str))

    def where(self, condition: str, value: object) -> Self:
        """Add a condition, in which each {} stands for the value. If the value is None, it is left out."""
        if value is not None:
            self.values.append(value)
            self._conditions.append(condition.replace("{}", f"${len(self.values)}"))
        return self

    def at_sites(self, column: str, site_ids: list[int] | None) -> Self:
        """Keep to some sites, or with None to all."""
        if site_ids and len(site_ids) == 1:  # only then can an index give a site's rows in order
            return self.where(f"{column} = {{}}", site_ids[0])
        return self.where(f"{column} = any({{}})", site_ids)

    def only(self, condition: str, wanted: bool = True) -> Self:
        """Add a condition that has no value, if it is `wanted`."""
        if wanted:
            self._conditions.append(condition)
        return self

    def search(self, *texts: str) -> Self:
        """Look for the caller's search text in these SQL expressions."""
        return self.where(" or ".join(f"{text} ilike {{}}" for text in texts), self.pattern)

    async def search_names(
        self, db: Db, names: Mapping[str, str], *, beginning_of: str | None = None, provided: str = "true"
    ) -> Self:
        """Search a table that is too long to read through, by the names of what its rows refer to.

        `names` maps each column of ids to the `table.column` of their names. The search also finds the `beginning_of`
        one column, in the rows that meet the condition `provided`.
        """
        if not self.pattern:
            return self
        either = []
        for column, name in names.items():
            named = f"select array(select id from {name.partition('.')[0]} where {name} ilike $1)"
            if keys := await db.fetchval(named, self.pattern):
                self.values.append(keys)
                either.append(f"{column} = any(${len(self.values)})")
        if beginning_of:
            self.values.append(self.pattern.removeprefix("%"))
            either.append(f"lower({beginning_of}) like lower(${len(self.values)}) and {provided}")
        return self.only(" or ".join(either) or "false")

    @property
    def pattern(self) -> str | None:
        """The search text, as a pattern for `ilike`."""
        return "%" + re.sub(r"([\\%_])", r"\\\1", self._query.search) + "%" if self._query.search else None

    @property
    def condition(self) -> str:
        """All the conditions, as SQL."""
        return " and ".join(f"({condition})" for condition in self._conditions) or "true"

    @property
    def limit(self) -> int:
        """How many rows to fetch: one more than a page, which shows whether another follows."""
        return self._query.page_size + 1

    @property
    def sql(self) -> str:
        """The conditions, the order and the limit, as SQL."""
        return f"{self.condition} order by {self._order} limit {self.limit}"

    def page(self, items: Sequence[T], key: Callable[[T], int | str]) -> Page[T]:
        """Make a page of the fetched items. `key` gives an item's value in the column that orders them."""
        shown = items[: self._query.page_size]
        return Page(shown, key(shown[-1]) if len(items) > len(shown) else None)
