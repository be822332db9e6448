"""The menu, and the lists behind it. Their fields and help come from the operations' own declarations."""

import tomllib
from importlib.resources import files

from pydantic import BaseModel, ConfigDict


class Tab(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    path: str
    title: str
    command: str
    empty: str  # what is said in place of an empty list
    actions: tuple[str, ...] = ()
    row_actions: tuple[str, ...] = ()  # each takes its key fields from the row
    columns: tuple[str, ...] = ()
    fixed: dict[str, object] = {}
    of: str | None = None  # the noun of the records that its rows are


SECTIONS = {
    section: tuple(Tab(path=path, **fields) for path, fields in tabs.items())
    for section, tabs in tomllib.loads((files(__package__) / "menu.toml").read_text("utf-8")).items()
}
