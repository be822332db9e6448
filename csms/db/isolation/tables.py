"""Which rows of each table an owner has. A table that is not listed is closed to owners."""

from typing import NamedTuple

PROVIDER = 1  # the provider's id in `owners`. Peers deal with it alone, and its users are the staff
OWNER_SQL = "current_setting('fairamp.owner')::bigint"


class Rows(NamedTuple):
    """The rows of a table `t` that an owner sees. The condition may name tables that stand above it in the list."""

    condition: str
    writes: str = "own"  # the rows that it may write: "own", "none", or "any" for a log that it only adds to


def _of(column: str, table: str, key: str = "id") -> Rows:
    return Rows(f"t.{column} in (select {key} from {table})")


def _since_handover(at: str) -> Rows:
    """Return the rule for a site's history, which a new owner does not get."""
    return Rows(f"exists (select from sites s where s.id = t.site_id and {at} >= s.owned_since)")


OWN = Rows(f"t.owner_id = {OWNER_SQL}")
SHARED = Rows("true", writes="none")
CLOSED = Rows("false")

_SITE, _CHARGER, _EVSE = _of("site_id", "sites"), _of("charger_id", "chargers"), _of("evse_id", "evses")
_DRIVER, _TOKEN, _SESSION = _of("driver_id", "drivers"), _of("token_id", "tokens"), _of("session_id", "sessions")
_INVOICE, _TARIFF, _USER = _of("invoice_id", "invoices"), _of("tariff_id", "tariffs"), _of("user_id", "users")

TABLES = {
    "owners": Rows(f"t.id = {OWNER_SQL}"),
    **dict.fromkeys(("sites", "drivers", "driver_groups", "tokens", "users", "api_keys", "webhooks"), OWN),
    **dict.fromkeys(("bills", "payments", "invoices", "ledger_entries", "month_closings", "fees"), OWN),
    "uptime_spans": OWN,
    **dict.fromkeys(("settlements", "settlement_bills"), OWN._replace(writes="none")),
    "audit_entries": OWN._replace(writes="any"),
    # Sites and chargers
    **dict.fromkeys(("circuits", "meters", "priority_caps", "site_costs", "site_tallies", "grid_cap_inputs"), _SITE),
    **dict.fromkeys(("grid_caps", "grid_cap_minutes"), _SITE),
    "meter_quarters": _since_handover("to_timestamp(t.quarter * 900.0)"),
    "managed_sites": _of("id", "sites")._replace(writes="any"),  # a view, like `bay_evses`
    "chargers": _of("circuit_id", "circuits"),
    **dict.fromkeys(("evses", "acceptances", "certificates", "charger_tests", "faulty_frames"), _CHARGER),
    **dict.fromkeys(("jobs", "repairs", "setups", "unknown_tokens", "vehicle_requests", "meter_keys"), _CHARGER),
    **dict.fromkeys(("connectors", "bays", "held_limits", "reservations"), _EVSE),
    "bay_evses": _EVSE._replace(writes="any"),
    "files": Rows(  # its chargers' logs. Firmware is the installation's
        """exists (select from chargers c join circuits k on k.id = c.circuit_id join sites s on s.id = k.site_id
                   where c.id = t.charger_id and t.added_at >= s.owned_since)"""
    ),
    "file_parts": _of("file_id", "files"),
    "bay_outages": _since_handover("t.started_at"),
    "preemptions": _since_handover("t.started_at"),
    # Drivers and users
    **dict.fromkeys(("driver_group_members", "former_group_members", "former_payers", "driver_needs"), _DRIVER),
    **dict.fromkeys(("driver_links", "driver_sign_ins", "drivers_to_notify", "away_charges"), _DRIVER),
    **dict.fromkeys(("grants", "pins"), _TOKEN),
    "token_holders": Rows(f"{_DRIVER.condition} or t.driver_id is null and {_TOKEN.condition}"),
    **dict.fromkeys(("sign_ins", "user_links"), _USER),
    # Charging sessions: those at its sites, and those that it bills to its drivers
    "sessions": Rows(f"{OWN.condition} or {_DRIVER.condition}"),
    **dict.fromkeys(("emergency_visits", "emergency_offers", "feeder_starts", "notices", "sent_notices"), _SESSION),
    **dict.fromkeys(("pauses", "session_needs", "session_quarters", "session_signatures"), _SESSION),
    "readings": Rows(
        f"exists (select from sessions s where s.id = t.session_id) or t.session_id is null and {_CHARGER.condition}"
    ),
    "authorizations": Rows(f"{_DRIVER.condition} or exists (select from sessions s where s.authorization_id = t.id)"),
    "alerts": Rows(f"{_since_handover('t.opened_at').condition} or t.cleared_at is null and {_SITE.condition}"),
    "events": Rows(f"{_since_handover('t.at').condition} or t.site_id is null and {OWN.condition}", writes="any"),
    # Prices: its own tariffs, and those of the provider's that the staff have given it, or are now giving it
    "tariff_assignments": Rows(
        f"{_SITE.condition} or {_EVSE.condition} or {_of('group_id', 'driver_groups').condition}"
    ),
    "tariffs": Rows(
        f"""{OWN.condition} or t.owner_id = {PROVIDER}
            and (current_setting('fairamp.lending')::boolean or t.id in (select tariff_id from tariff_assignments)
                 or t.id in (select visitor_tariff_id from sites))"""
    ),
    **dict.fromkeys(("tariff_versions", "hourly_prices"), _TARIFF),
    "fee_amounts": _of("fee_id", "fees"),
    # Invoices
    **dict.fromkeys(("invoice_bills", "invoice_items", "invoice_documents", "disputed_bills"), _INVOICE),
    "documents_to_make": _INVOICE,
    **dict.fromkeys(("invoice_mails", "reminders"), _INVOICE),
    **dict.fromkeys(("checkout_accounts", "card_payments"), OWN),
    "visits": _of("id", "card_payments"),
    "account_numbers": OWN,
    "debit_files": OWN,
    "debits": _of("file_id", "debit_files"),
    "bank_entries": OWN,
    **dict.fromkeys(("bank_entry_details", "bank_matches"), _of("entry_id", "bank_entries")),
    "late_payment_reports": _INVOICE,
    "bills_to_invoice": _of("bill_id", "bills"),
    # The installation's
    **dict.fromkeys(("installation", "certificate_authority", "own_urls", "nodes", "model_habits"), SHARED),
    **dict.fromkeys(("peers", "peer_urls", "price_series", "series_prices", "uptime_watch"), SHARED),
    "feeders": Rows("t.id in (select feeder_id from sites)", writes="none"),
    "outbox": Rows("t.lane in (select 'webhook ' || id from webhooks)", writes="any"),
    **dict.fromkeys(("attempts", "driver_sign_in_requests", "event_cursors", "form_submissions"), CLOSED),
    **dict.fromkeys(("original_bills", "ocpi_tariff_versions"), CLOSED),
    "ocpi_sent_commands": CLOSED,
    **dict.fromkeys(("key_requests", "local_lists", "migrations", "probes"), CLOSED),
    "ocpi_locations": CLOSED,
    **dict.fromkeys(("ocpi_published", "ocpi_pushes", "ocpi_push_queue", "ocpi_received", "ocpi_pulls"), CLOSED),
    **dict.fromkeys(("ocpi_messages", "peer_keys", "peer_replies", "peers_to_recover"), CLOSED),
    **dict.fromkeys(("partner_tokens", "published_cards"), CLOSED),
    "ocpi_sent_cdrs": CLOSED,
    **dict.fromkeys(("ocpi_commands", "ocpi_session_changes"), CLOSED),
    **dict.fromkeys(("ocpi_links", "ocpi_parties"), SHARED),
}
