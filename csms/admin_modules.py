"""The modules that declare admin operations. Only those listed here reach the API, the command line and the pages."""

from csms.operations.declare import declared_in

_MODULES = {
    "access": "admin_bays admin_lists admin_priority admin_reservations admin_token_imports admin_tokens "
    "admin_unknown driver_links",
    "accounts": "admin_driver_imports admin_peers drivers groups",
    "billing": "admin_assignments admin_bills admin_invoices admin_ledger admin_months admin_payments "
    "admin_printing admin_provider admin_repricing admin_review away statements",
    "events": "admin admin_alerts",
    "fleet": "admin_calls admin_charger_imports admin_chargers admin_circuits admin_files admin_jobs "
    "admin_journal admin_security admin_settings admin_site_imports admin_sites",
    "notify": "admin_mail admin_webhooks",
    "operations": "admin_keys admin_users audit",
    "power": "admin admin_check admin_feeders admin_habits admin_history admin_log admin_meters admin_needs "
    "admin_priority_report admin_reports admin_retiring admin_tests",
    "roaming": "admin_check admin_codes admin_pairing admin_reconcile admin_roam",
    "sessions": "admin",
    "tariffs": "admin admin_hourly",
    "upkeep": "doctor driver_export erasure peer_books recovery",
}

OPERATIONS = declared_in(f"csms.{package}.{name}" for package, names in _MODULES.items() for name in names.split())
