"""What a restored database must assume about the time after its backup, of which it knows nothing."""

from datetime import UTC, datetime, timedelta

from csms.authorization.authorization_cache import invalidate_all
from csms.db.pool import Connection
from csms.fleet.status import LIMITS_MAY_BE_LOST_SQL

# Chargers, nodes and webhooks have seen these numbers, so a restore skips more of each than can have been issued.
# The skip grows with time, so a second restore of the same backup also passes all that followed the first.
_MAX_RATES = {"transaction_ids": 10, "sessions_id_seq": 10, "reservations_id_seq": 1, "jobs_id_seq": 1, "leases": 1000}
_MAX_EVENT_RATE = 100  # a second, like the others
_BURST_SECONDS = 3600
_REFUND_TIME = timedelta(days=90)  # within which a card payment is likely to be refunded


async def distrust_charger_state(db: Connection) -> None:
    """Forget which limits and local lists the chargers hold, since they may hold others by now."""
    await db.execute(f"update chargers set {LIMITS_MAY_BE_LOST_SQL}, online = false")
    await db.execute("delete from nodes")
    await db.execute("update setups set list_digest = null, list_wanted_digest = '' where list_wanted_digest <> ''")


async def allow_for_lost_time(db: Connection, taken_at: datetime, now: datetime) -> None:
    """Skip the numbers that may have been issued since the backup, and withdraw what may have been revoked."""
    seconds = max(0, int((now - taken_at).total_seconds())) + _BURST_SECONDS
    skip = """select setval(name::regclass, (coalesce(last_value, 0) + rate * $3) % max_value + 1)
              from unnest($1::text[], $2::bigint[]) skip (name, rate)
              join pg_sequences on sequencename = name and schemaname = current_schema()"""
    await db.execute(skip, [*_MAX_RATES], [*_MAX_RATES.values()], seconds)
    # The next event gets the position after the highest.
    skip = """insert into events (position, kind, at, details)
              select coalesce(max(position), 0) + $1, 'database.restored', $2, '{}' from events"""
    await db.execute(skip, _MAX_EVENT_RATE * seconds, now)
    # Invoice numbers may have no gaps, so a new series begins, named for this moment.
    series = int(f"{now.astimezone(UTC):%y%m%d%H%M%S}0000")
    await db.execute("update owners set last_invoice_number = greatest($1, last_invoice_number + 10000)", series)
    # The bank may have files that we know nothing of, and payments may have been lost with them.
    await db.execute("update owners set debits_held_since = least(debits_held_since, $1)", taken_at)
    # Chargers may have cached acceptances that we know nothing of.
    await invalidate_all(db, [key for (key,) in await db.fetch("select id from chargers")])
    # Since then people may have signed out, and links that work once may have been used.
    await db.execute("delete from sign_ins; delete from user_links; delete from driver_sign_in_requests")
    # Card payments may have been begun, used and refunded. Only a person can say what a visitor then had.
    await db.execute("update checkout_accounts set recover_since = least(recover_since, $1)", taken_at)
    await db.execute("update visits set stage = 'lost' where stage in ('paying', 'starting')")
    await db.execute("update card_payments set hinted = true, due_at = $1 where paid_at > $2", now, now - _REFUND_TIME)
    # OCPI peers may have later versions of our objects, so each counts as changed. Their Sessions are truer than ours.
    await db.execute("update ocpi_published set digest = '\\x00' where not is_withdrawn and module <> 'sessions'")
    # A lost invoice may hold the bills that wait for one, so they are held back until the peer's books are recovered.
    await db.execute(
        """with held as (delete from bills_to_invoice returning *)
           insert into peers_to_recover as earlier (peer_id, since, held_bill_ids)
           select id, $1, array(select bill_id from held where peer_id = p.id) from peers p where state <> 'invited'
           on conflict (peer_id) do update set held_bill_ids = earlier.held_bill_ids || excluded.held_bill_ids""",
        taken_at,
    )
