"""The modules that declare admin operations. Only those listed here reach the API, the command line and the pages."""

from csms.operations.declare import declared_in

_MODULES = {
    "accounts.admin": "driver_imports drivers groups",
    "auth.admin": "keys users",
    "authorization.admin": "bays driver_links local_lists priority reservations token_imports tokens unknown_tokens",
    "billing.admin": "assignments bills invoices ledger month_end months payments printing provider "
    "repricing review statements",
    "billing.bank.admin": "entries statement_files",
    "billing.debits.admin": "create stored",
    "billing.journal.admin": "export numbers",
    "billing.rent": "admin",
    "billing.reminders": "admin",
    "billing.driver_invoices": "admin",
    "billing.owners": "admin",
    "billing.pdfs": "admin",
    "billing.employer_reports": "admin",
    "billing.fees": "admin",
    "billing.settlements": "admin",
    "card_payments.admin": "checkout visitor_sites visits",
    "driver_portal.admin": "lost_phone overview",
    "energy_prices.admin": "series site_costs",
    "events.admin": "alerts events",
    "fleet.admin": "calls charger_imports charger_settings chargers circuits fault_log files jobs security "
    "site_imports sites",
    "fleet.uptime": "admin",
    "maintenance.doctor": "server_checks",
    "maintenance.peer_recovery": "export recover",
    "maintenance.privacy": "driver_export erasure",
    "metering.admin": "meters",
    "notifications.admin": "email webhooks",
    "notifications.invoices": "admin",
    "operations": "audit",
    "power": "connector_activity",
    "power.admin": "capabilities charger_test feeders history needs priority_log priority_report reports retirement "
    "readiness site_check status",
    "power.grid_caps.admin": "caps inputs log",
    "power.meter_test": "admin",
    "power.savings": "admin",
    "roaming.admin": "check pairing peers reconcile roam",
    "roaming.ispcp.admin": "join qr_codes",
    "roaming.ocpi.admin": "cdrs locations messages registration sync tokens",
    "sessions": "admin",
    "sessions.signed": "admin",
    "tariffs.admin": "day_prices hourly_prices tariffs",
}

OPERATIONS = declared_in(f"csms.{package}.{name}" for package, names in _MODULES.items() for name in names.split())
