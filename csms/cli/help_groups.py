"""What `csms --help` lists: the first word of each command with its summary, grouped by task."""

TASKS = {
    "Start here": {
        "demo": "See fairamp work, with simulated chargers.",
        "serve": "Run the server.",
        "status": "Show the load, chargers and cars of each site.",
    },
    "Every day": {
        "site": "Manage sites: chargers that share one power supply.",
        "charger": "Add, set up and control chargers.",
        "driver": "Manage the people who charge and pay.",
        "token": "Manage cards, PINs and other ways to start charging.",
        "session": "Show, start, stop and correct charging sessions.",
        "alert": "Show the problems that need your attention.",
    },
    "Prices and billing": {
        "tariff": "Set the prices that drivers pay.",
        "prices": "Fetch the prices of the power exchange.",
        "statement": "Show what each driver must pay for a month.",
        "month": "Check, print and close the bills of a month.",
        "bank": "Book the payments in the bank's statements.",
        "debit": "Collect what drivers owe by direct debit.",
        "reminder": "Remind drivers of overdue invoices, and block them.",
        "bill": "Show what each charging session cost.",
        "invoice": "Manage invoices to drivers, and to and from roaming partners.",
        "fee": "Put monthly fees and one-off items on drivers' invoices.",
        "settlement": "Show what you and the owner of a site owe each other.",
        "visit": "Let visitors pay by card, and show their charges.",
        "topup": "Show and refund what prepaid drivers paid by card.",
        "checkout": "Connect the payment provider that takes cards.",
        "rent": "Add charging to the rent.",
        "journal": "Export a month for your bookkeeping program.",
        "ledger": "Show the accounting entries and balances.",
        "provider": "Show or change your own legal name and address.",
        "owner": "Run sites for customers who have their own books.",
    },
    "Priority and reservations": {
        "priority": "Let emergency vehicles charge first.",
        "group": "Manage groups of drivers.",
        "bay": "Keep connectors for a group of drivers.",
        "reservation": "Reserve a connector for one driver.",
    },
    "Power supply": {
        "circuit": "Describe the fuses between a site's supply and its chargers.",
        "meter": "Connect meters that measure a building's own load.",
        "cap": "Connect the grid operator's signal, and show its limits.",
        "feeder": "Manage power lines that supply several sites.",
        "replay": "Try a current limit on past charging sessions.",
        "plan": "Plan when each car charges, to keep the peak load low.",
        "broadcast": "Calculate how many cars on a feeder may start.",
    },
    "Roaming": {
        "peer": "Manage roaming partners (peers).",
        "roam": "Start or stop charging for your driver at any charger.",
    },
    "Maintenance": {
        "doctor": "Check the installation for problems.",
        "backup": "Save the whole database in one file.",
        "restore": "Restore the database from a backup.",
        "user": "Manage the people who sign in to the dashboard.",
        "audit": "Show who changed what, and when.",
        "job": "Follow firmware updates, log uploads and scheduled resets.",
        "file": "Store firmware, and save the logs of chargers.",
        "ca": "Show the certificate of your certificate authority.",
    },
    "Other programs": {
        "key": "Manage the API keys of other programs.",
        "event": "Show what has happened, or watch it happen.",
        "webhook": "Send events to other programs.",
        "email": "Test that the server can send email.",
        "outbox": "Show the messages that wait to be delivered.",
        "completion": "Let the Tab key complete csms commands.",
    },
}
SUMMARIES = {word: summary for words in TASKS.values() for word, summary in words.items()}


def example(*lines: str) -> str:
    """Return the examples that end a command's help. The backspace tells click not to rewrap them."""
    return "\n  ".join(["\b\nExample:" if len(lines) == 1 else "\b\nExamples:", *lines])
