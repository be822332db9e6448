"""The things that have a page of their own, and the operations on it."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Record:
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
        Record(
            "site",
            "sites",
            "name",
            others=dict.fromkeys(("charger add", "circuit add", "meter set", "priority cap", "charger print"), "site"),
        ),
        Record(
            "charger",
            "chargers",
            "id",
            others=dict.fromkeys(("session start", "reservation add"), "charger") | {"charger print": "id"},
        ),
        Record("session", "sessions", "id", ("stop",), title="Charging session {key}"),
        Record(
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
        Record("token", "cards", "id", ("block", "unblock", "set"), others={"priority grant": "token"}),
        Record("tariff", "tariffs", "name", ("assign", "set"), panels={"Versions": ("tariff versions", "name")}),
        Record(
            "peer",
            "peers",
            "id",
            ("check", "set"),
            panels={"Unpaid": ("peer balance", "id"), "Invoices": ("invoice list", "peer")},
        ),
        Record("invoice", "invoices", "id", ("pay", "print"), title="Invoice {number}"),
        Record("bill", "bills", "id", title="Bill {key}"),
        Record("user", "users", "name", others={"email test": "name"}),
        Record("webhook", "webhooks", "name", ("test", "set")),
        Record("feeder", "feeders", "name"),
        Record("alert", "alerts", "id", ("acknowledge",), title="Alert {key}"),
    )
}
