"""How long the rows of each table are kept. A test fails for a table that is not named here."""

from typing import Literal, NamedTuple


class RetentionRule(NamedTuple):
    """Which rows of a table are deleted when they are old."""

    table: str
    period: Literal["history", "audit"]  # the setting that says how long
    condition: str  # of the row `t`. $1 is the time before which it is old
    key: str = "id"  # an indexed whole number, by which the table is walked
    batch_size: int = 2000


# Every follower has handled the event. The highest position stays, because the next is counted from it.
_FOLLOWED = "position <= (select min(position) from event_cursors) and position < (select max(position) from events)"
_UNUSED = """not exists (select from sessions where authorization_id = t.id)
             and not exists (select from bills where authorization_id = t.id)"""
# A PIN is masked only while it has a row in `pins`, so that row stays while any record holds the PIN.
PIN_IS_UNUSED_SQL = """t.key not in (select token_key(userid) from sessions where userid is not null
                                     union select token_key(userid) from authorizations
                                     union select token_key(document->>'userid') from bills
                                     union select token_key(uid) from unknown_tokens)"""
_REPLACED = """exists (select from ocpi_tariff_versions later where later.id > t.id and later.received_at < $1
                       and (later.peer_id, later.party, later.tariff_id) = (t.peer_id, t.party, t.tariff_id))"""
_SESSION_IS_OLD = "(select ended_at < $1 and not occupies from sessions where id = t.session_id)"

RULES = [
    RetentionRule("events", "history", f"at < $1 and kind not like 'priority.%' and {_FOLLOWED}"),
    RetentionRule("events", "audit", f"at < $1 and kind like 'priority.%' and {_FOLLOWED}"),
    RetentionRule("audit_entries", "audit", "at < $1"),
    RetentionRule("preemptions", "audit", "ended_at < $1"),
    RetentionRule("emergency_visits", "audit", _SESSION_IS_OLD, key="session_id"),
    RetentionRule("bay_outages", "audit", "ended_at < $1"),
    RetentionRule("uptime_spans", "audit", "ended_at < $1"),
    RetentionRule("grid_caps", "audit", "ends_at < $1"),
    RetentionRule("grid_cap_minutes", "history", "minute < $1", key="site_id"),
    RetentionRule("ocpi_commands", "history", "received_at < $1"),  # while there is a link, they go after a day
    RetentionRule("ocpi_messages", "history", "at < $1"),
    RetentionRule("alerts", "history", "cleared_at < $1"),
    RetentionRule("authorizations", "history", f"expires_at < $1 and kind <> 'given' and {_UNUSED}"),
    # A peer's bill may come very late.
    RetentionRule("authorizations", "audit", f"expires_at < $1 and kind = 'given' and {_UNUSED}"),
    RetentionRule("ocpi_tariff_versions", "history", f"received_at < $1 and (document is null or {_REPLACED})"),
    RetentionRule("pins", "audit", f"added_at < $1 and token_id is null and {PIN_IS_UNUSED_SQL}"),
    RetentionRule("card_payments", "history", "created_at < $1 and paid_at is null and due_at is null"),  # never paid
    RetentionRule("reservations", "history", "expires_at < $1"),
    RetentionRule("away_charges", "history", "started_at < $1"),
    RetentionRule("bank_entry_details", "history", "imported_at < $1", key="entry_id"),
    RetentionRule("jobs", "history", "changed_at < $1 and state not in ('scheduled', 'running')"),
    # Chargers' logs, of up to 100 MiB each.
    RetentionRule("files", "history", "added_at < $1 and charger_id is not null", batch_size=1),
    RetentionRule("certificates", "history", "expires_at < $1", key="charger_id"),
    RetentionRule("sign_ins", "history", "used_at < $1", key="user_id"),
    RetentionRule("driver_sign_ins", "history", "used_at < $1", key="driver_id"),
    RetentionRule("driver_sign_in_requests", "history", "expires_at < $1"),  # most go with the next request
    RetentionRule("notices", "history", _SESSION_IS_OLD, key="session_id"),
    RetentionRule("sent_notices", "history", _SESSION_IS_OLD, key="session_id"),
    RetentionRule("session_quarters", "history", "ended_at < $1", key="session_id"),
    RetentionRule("meter_quarters", "history", "to_timestamp(quarter * 900.0) < $1", key="site_id"),
    RetentionRule("ocpi_published", "history", "last_updated < $1 and (is_withdrawn or module = 'sessions')"),
    RetentionRule("ocpi_received", "history", "last_updated < $1 and module = 'sessions'"),
    RetentionRule("session_needs", "history", _SESSION_IS_OLD, key="session_id"),
]

# By the reason why they need none.
TABLES_WITHOUT_RULE = {
    "thinned, in readings.py": "readings",
    "the books, and what they rest on: kept for good": """
        sessions pauses bills invoices invoice_bills payments ledger_entries month_closings
        settlements settlement_bills ocpi_sent_cdrs original_bills
        bank_entries bank_matches late_payment_reports
        session_signatures meter_keys
        invoice_items invoice_documents debit_files debits invoice_mails reminders
        tariff_versions tariff_assignments hourly_prices series_prices token_holders""",
    "grows only as people add to it, and they can remove from it or need its history": """
        installation migrations own_urls users api_keys sites circuits chargers evses connectors feeders meters
        drivers driver_groups driver_group_members peers peer_urls tokens grants bays tariffs certificate_authority
        price_series account_numbers site_costs webhooks grid_cap_inputs checkout_accounts owners""",
    "a fixed number of rows for each of those": """
        setups repairs held_limits priority_caps vehicle_requests driver_needs driver_links user_links event_cursors
        ocpi_pushes ocpi_pulls published_cards
        peers_to_recover drivers_to_notify site_tallies probes model_habits charger_tests uptime_watch
        ocpi_links ocpi_parties""",
    "a row goes when its work is done": """
        outbox bills_to_invoice disputed_bills feeder_starts peer_keys file_parts nodes acceptances local_lists
        key_requests documents_to_make ocpi_session_changes ocpi_push_queue""",
    "a row goes with the row that it belongs to": """
        ocpi_locations ocpi_sent_commands
        visits emergency_offers fees fee_amounts former_group_members former_payers""",
    "its feature keeps only the latest": "attempts unknown_tokens faulty_frames peer_replies form_submissions",
}
