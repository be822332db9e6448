"""The first screen of help: each first word of a command, under the task that it serves."""

TASKS = {
    "Start here": {
        "demo": "Watch it all work, with simulated chargers.",
        "serve": "Run the server.",
        "status": "Each site at a glance.",
    },
    "Every day": {
        "site": "Supplies that chargers share.",
        "charger": "Chargers, and calls to them.",
        "driver": "The people who are billed.",
        "token": "Cards, and whatever else starts charging.",
        "session": "Charging sessions.",
        "alert": "What needs attention.",
    },
    "Money": {
        "tariff": "Prices.",
        "statement": "What each driver is billed for a month.",
        "month": "Closing the books.",
        "bill": "What each charging session cost.",
        "ledger": "Every entry in the books.",
        "provider": "Our own legal name and address.",
    },
    "Who goes first": {
        "priority": "Emergency vehicles.",
        "group": "Groups of drivers.",
        "bay": "Connectors that are kept for a group.",
        "reservation": "Connectors that are kept for someone.",
    },
    "The supply": {
        "circuit": "Fuses below a site's supply.",
        "meter": "Meters of a building's own load.",
        "feeder": "Capacity that several sites share.",
        "replay": "Try a limit on past charging records.",
        "plan": "Plan when each car charges, to keep the load flat.",
        "broadcast": "The rate at which cars on a feeder may start.",
    },
    "Roaming": {
        "peer": "Other providers to roam with.",
        "invoice": "Invoices to and from peers.",
        "roam": "Our drivers at a charger that they have scanned.",
    },
    "Upkeep": {
        "doctor": "Check the installation.",
        "backup": "Save the whole database in one file.",
        "restore": "Make a database from a backup.",
        "user": "People who sign in to the dashboard.",
        "audit": "Who changed what.",
        "job": "Firmware updates, log uploads and scheduled resets.",
        "file": "Firmware, and chargers' logs.",
        "ca": "Our certificate authority.",
    },
    "Other programs": {
        "key": "API keys.",
        "event": "What has happened.",
        "webhook": "Events, posted to other programs.",
        "email": "Email to users and drivers.",
        "outbox": "Messages that wait to be delivered.",
        "completion": "Make Tab complete these commands.",
    },
}
SUMMARIES = {word: summary for words in TASKS.values() for word, summary in words.items()}
