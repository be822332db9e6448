"""The things that have a page of their own, and the operations on it."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.resources import files

from pydantic import BaseModel, ConfigDict


@dataclass(frozen=True)
class RecordPage:
    """A thing with a page of its own. Each operation of its noun that takes its key is offered there."""

    noun: str
    path: str
    key: str
    first: tuple[str, ...] = ("set",)  # the verbs with a button; the others are in a menu
    others: Mapping[str, str] = field(default_factory=dict)  # other nouns' operations, and the field for its key
    panels: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # by title: a list, and the field for its key
    title: str = "{key}"


RECORDS = {
    record.noun: record
    for record in (
        RecordPage(
            "site",
            "sites",
            "name",
            others=dict.fromkeys(("charger add", "circuit add", "meter set", "priority cap", "charger print"), "site"),
        ),
        RecordPage(
            "charger",
            "chargers",
            "id",
            others=dict.fromkeys(("session start", "reservation add"), "charger") | {"charger print": "id"},
        ),
        RecordPage("session", "sessions", "id", ("stop",), title="Charging session {key}"),
        RecordPage(
            "driver",
            "drivers",
            "name",
            ("link", "set"),
            others=dict.fromkeys(("token add", "token print"), "driver"),
            panels={
                "Cards": ("driver tokens", "name"),
                "Charging sessions": ("session list", "driver"),
                "Bills": ("bill list", "driver"),
            },
        ),
        RecordPage("token", "cards", "id", ("block", "unblock", "set"), others={"priority grant": "token"}),
        RecordPage("tariff", "tariffs", "name", ("assign", "set"), panels={"Versions": ("tariff versions", "name")}),
        RecordPage(
            "peer",
            "peers",
            "id",
            ("check", "set"),
            panels={"Unpaid": ("peer balance", "id"), "Invoices": ("invoice list", "peer")},
        ),
        RecordPage("invoice", "invoices", "id", ("pay", "print"), title="Invoice {number}"),
        RecordPage("bill", "bills", "id", title="Bill {key}"),
        RecordPage("user", "users", "name", others={"email test": "name"}),
        RecordPage("webhook", "webhooks", "name", ("test", "set")),
        RecordPage("feeder", "feeders", "name"),
        RecordPage("alert", "alerts", "id", ("acknowledge",), title="Alert {key}"),
    )
}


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
