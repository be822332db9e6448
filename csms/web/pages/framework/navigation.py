"""Which pages there are: one for each kind of record, and the lists in the menu's sections.

Their fields and their help come from the operations' own declarations.
"""

import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from importlib.resources import files

from pydantic import BaseModel

from csms.common.messages import Message, catalogue
from csms.languages.language import translatable
from csms.operations.declare import Operation


@dataclass(frozen=True)
class RecordPage:
    """The page of one kind of record. It offers each operation of its noun that takes its key."""

    noun: str
    path: str
    key: str
    first: tuple[str, ...] = ("set",)  # the verbs with a button; the others are in a menu
    others: Mapping[str, str] = field(default_factory=dict)  # other nouns' operations, and the field for its key
    shown: tuple[str, ...] = ()  # the verbs whose result the page shows itself
    title: str | None = None  # by default, its key
    fields: str = ""  # those that the page shows; by default, all

    @property
    def command(self) -> str:
        """The operation that reads one such record."""
        return f"{self.noun} show"


_SITE_ACTIONS = dict.fromkeys(
    ("visit open", "charger add", "circuit add", "meter set", "priority cap", "charger print"), "site"
)
_CHARGER_ACTIONS = {"session start": "charger", "reservation add": "charger", "charger print": "id"}
_DRIVER_ACTIONS = {"token add": "driver", "token print": "driver"}
# Its print works the balance out, line by line.
_SETTLEMENT = "owner month currency reference revenue invoice balance payer unpaid chargers"
RECORDS = {
    record.noun: record
    for record in (
        RecordPage("site", "sites", "name", others=_SITE_ACTIONS),
        RecordPage("charger", "chargers", "id", others=_CHARGER_ACTIONS),
        RecordPage("session", "sessions", "id", ("stop",), title=translatable("Charging session {id}")),
        RecordPage("driver", "drivers", "name", ("link", "set"), others=_DRIVER_ACTIONS, shown=("tokens",)),
        RecordPage("token", "cards", "id", ("block", "unblock", "set"), {"priority grant": "token"}, shown=("card",)),
        RecordPage("tariff", "tariffs", "name", ("assign", "set"), shown=("versions",)),
        RecordPage("prices", "prices", "name", ("fetch", "set")),
        RecordPage("peer", "peers", "id", ("check", "set"), shown=("balance",)),
        RecordPage("invoice", "invoices", "id", ("pay", "print"), title=translatable("Invoice {number}")),
        RecordPage("bill", "bills", "id", title=translatable("Bill {id}")),
        RecordPage("debit", "debits", "id", (), title=translatable("Direct debit file {id}")),
        RecordPage(
            "settlement",
            "settlements",
            "id",
            ("print", "pay"),
            title=translatable("Settlement {id}"),
            fields=_SETTLEMENT,
        ),
        RecordPage("visit", "visits", "id", ("refund",), title=translatable("Visit {id}")),
        RecordPage("user", "users", "name", others={"email test": "name"}),
        RecordPage("owner", "owners", "name"),
        RecordPage("webhook", "webhooks", "name", ("test", "set")),
        RecordPage("feeder", "feeders", "name"),
        RecordPage("alert", "alerts", "id", ("acknowledge",), title=translatable("Alert {id}")),
    )
}


class Tab(BaseModel, frozen=True, extra="forbid"):
    """A list in a section of the menu, as `menu.toml` declares it."""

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


TABS = [tab for tabs in SECTIONS.values() for tab in tabs]


def tab_of(command: str) -> Tab | None:
    """Return the first tab that shows a list."""
    return next((tab for tab in TABS if tab.command == command), None)


def tab_of_record(noun: str) -> Tab:
    """Return the first tab that lists one kind of record."""
    return next(tab for tab in TABS if tab.of == noun)


def tab_to_see(source: object) -> Tab | None:
    """Return the tab of the list that a message or a failure advises to see, if it does."""
    return tab_of(catalogue().get(Message.of(source).code, {}).get("see", "").removeprefix("csms "))


def has_page(operation: Operation) -> bool:
    """Return whether an operation has a page. Those that watch do not, nor those with a file, but for prints."""
    is_file = operation.takes_stream or operation.gives_stream
    return operation.command.endswith((" print", " pack")) or not (is_file or operation.command.endswith(" watch"))


def texts() -> Iterator[tuple[str | None, str]]:
    """Yield the context and the English of the menu's texts, for the catalogues."""
    for section, tabs in SECTIONS.items():
        yield "field", section.capitalize()
        yield from ((None, text) for tab in tabs for text in (tab.title, tab.empty))
