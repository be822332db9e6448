"""The menu, and the lists behind it. Their fields and help come from the operations' own declarations."""

from collections.abc import Mapping
from dataclasses import dataclass, field

SESSION_COLUMNS = (
    "id",
    "started_at",
    "charger",
    "driver",
    "token",
    "provider",
    "priority",
    "state",
    "energy_wh",
    "cost",
    "flags",
)


@dataclass(frozen=True)
class Tab:
    path: str
    title: str
    command: str
    empty: str
    actions: tuple[str, ...] = ()
    row_actions: tuple[str, ...] = ()  # each takes its key fields from the row
    columns: tuple[str, ...] = ()
    fixed: Mapping[str, object] = field(default_factory=dict)
    of: str | None = None  # the noun of the records that its rows are


Section = tuple[Tab, ...]

# By title, which also names its icon.
SECTIONS: dict[str, Section] = {
    "Sites": (
        Tab(
            "sites",
            "Sites",
            "site list",
            "A site is a supply that its chargers share.",
            actions=("site add",),
            of="site",
        ),
        Tab(
            "circuits",
            "Circuits",
            "circuit list",
            "A circuit is a fuse below a site's own.",
            actions=("circuit add",),
            row_actions=("circuit set", "circuit remove"),
        ),
        Tab(
            "meters",
            "Meters",
            "meter list",
            "With a meter on the building, cars get what it leaves.",
            actions=("meter set",),
            row_actions=("meter remove",),
            columns=("site", "circuit", "host", "worst_amps", "margin_amps"),
        ),
        Tab(
            "feeders",
            "Feeders",
            "feeder list",
            "A feeder is a capacity above several sites.",
            ("feeder add",),
            of="feeder",
        ),
    ),
    "Chargers": (
        Tab(
            "chargers",
            "Chargers",
            "charger list",
            "Add one, and you get the URL and password to type into it.",
            actions=("charger add", "charger import"),
            columns=("id", "site", "online", "state", "error", "vendor", "model", "last_seen_at"),
            of="charger",
        ),
        Tab(
            "refused",
            "Refused connections",
            "charger attempts",
            "No charger has been turned away.",
            row_actions=("charger adopt",),
        ),
        Tab(
            "jobs",
            "Jobs",
            "job list",
            "Firmware updates, log requests and planned restarts show here.",
            row_actions=("job cancel",),
        ),
        Tab(
            "reservations",
            "Reservations",
            "reservation list",
            "No connector is reserved.",
            actions=("reservation add",),
            row_actions=("reservation cancel",),
        ),
    ),
    "Charging": (
        Tab(
            "sessions",
            "Charging sessions",
            "session list",
            "Each charge shows here as soon as it starts.",
            columns=SESSION_COLUMNS,
            of="session",
        ),
        Tab(
            "flagged",
            "Flagged",
            "session list",
            "Nothing waits for review.",
            actions=("session reprice",),
            row_actions=("session approve", "session correct", "session void"),
            columns=("id", "started_at", "charger", "driver", "energy_wh", "cost", "flags"),
            fixed={"flagged": True},
            of="session",
        ),
    ),
    "Drivers": (
        Tab(
            "drivers",
            "Drivers",
            "driver list",
            "Bills go to drivers, and each can have a page on their phone.",
            actions=("driver add", "driver import"),
            of="driver",
        ),
        Tab(
            "cards",
            "Cards",
            "token list",
            "A card starts charging, and its driver is billed.",
            actions=("token add", "token import"),
            of="token",
        ),
        Tab(
            "unknown-cards",
            "Unknown cards",
            "token unknown",
            "Show a new card at a charger, and it appears here.",
            row_actions=("token adopt",),
        ),
        Tab(
            "groups",
            "Groups",
            "group list",
            "A group can have its own tariff and its own bays.",
            actions=("group add",),
            row_actions=("group set", "group remove"),
        ),
    ),
    "Priority": (
        Tab(
            "grants",
            "Grants",
            "priority list",
            "A grant serves a vehicle before ordinary drivers.",
            actions=("priority grant",),
            row_actions=("priority revoke",),
        ),
        Tab("priority-log", "Log", "priority log", "Grants, claims and who gave way show here."),
        Tab(
            "bays",
            "Bays",
            "bay list",
            "A bay is a connector that is kept for a group.",
            actions=("bay add",),
            row_actions=("bay remove",),
        ),
    ),
    "Tariffs": (
        Tab(
            "tariffs",
            "Tariffs",
            "tariff list",
            "Without a tariff, charging is counted but not priced.",
            actions=("tariff add",),
            of="tariff",
        ),
        Tab(
            "assignments",
            "Who pays which",
            "tariff assignments",
            "Assign a tariff to a site, a charger, a group or a peer.",
            actions=("tariff unassign",),
        ),
    ),
    "Billing": (
        Tab(
            "statements",
            "Statements",
            "statement",
            "No driver has been billed in this month.",
            actions=("month print",),
            columns=("driver", "reference", "month", "kwh", "net", "vat", "gross", "paid", "owes"),
        ),
        Tab(
            "months",
            "Months",
            "month list",
            "Each month with bills shows here, to check and to close.",
            actions=("provider set",),
            row_actions=("month check", "month close"),
        ),
        Tab(
            "invoices",
            "Invoices",
            "invoice list",
            "Invoices to and from other providers show here.",
            actions=("invoice issue",),
            of="invoice",
        ),
        Tab("bills", "Bills", "bill list", "A charging session with a tariff is billed when it ends.", of="bill"),
        Tab(
            "ledger",
            "Ledger",
            "ledger list",
            "Each bill and payment is booked here.",
            actions=("ledger balances",),
            columns=("at", "debit", "credit", "amount", "driver", "peer", "bill", "invoice", "reference"),
        ),
    ),
    "Peers": (
        Tab(
            "peers",
            "Peers",
            "peer list",
            "Pair with another provider, and your drivers can charge at each other's chargers.",
            actions=("peer invite", "peer join", "peer add"),
            of="peer",
        ),
        Tab("outbox", "Outbox", "outbox", "Nothing waits to be sent."),
    ),
    "Alerts": (
        Tab(
            "alerts",
            "Alerts",
            "alert list",
            "Nothing needs attention.",
            row_actions=("alert acknowledge",),
            columns=("opened_at", "condition", "subject", "text", "acknowledged_at", "cleared_at"),
        ),
    ),
    "Access": (
        Tab("users", "Users", "user list", "Users sign in to this dashboard.", actions=("user add",), of="user"),
        Tab("keys", "API keys", "key list", "Programs use keys.", actions=("key add",), row_actions=("key revoke",)),
        Tab(
            "webhooks",
            "Webhooks",
            "webhook list",
            "A webhook sends events to a program of yours.",
            actions=("webhook add",),
            of="webhook",
        ),
        Tab(
            "audit",
            "Audit log",
            "audit list",
            "Each change is recorded here.",
            columns=("at", "by", "operation", "details"),
        ),
    ),
}
