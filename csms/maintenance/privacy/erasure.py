"""`csms driver erase`: removes whatever names a driver, and keeps every amount."""

import secrets

from pydantic import Field

from csms.accounts.drivers import Driver, OneDriver, find_driver
from csms.accounts.employers import set_payer
from csms.accounts.ledger import driver_balances
from csms.accounts.page_access import revoke_page
from csms.authorization.decision import ACCESS_CHANGED
from csms.authorization.tokens.local import tokens_held_by
from csms.billing.bank.booking import NAMES_DRIVER_SQL
from csms.billing.peer_bills.originals import erase_originals
from csms.billing.roaming_sessions import STILL_CHARGING_SQL
from csms.billing.transaction import accounting_for
from csms.billing.views import CHARGED_BY_SQL
from csms.common.errors import Conflict
from csms.db.isolation.connections import across_owners
from csms.db.pool import Db
from csms.fleet.topics import FLEET_CHANGED
from csms.maintenance.privacy.mentions import erase_from_logs, erase_from_messages
from csms.maintenance.retention.rules import PIN_IS_UNUSED_SQL
from csms.maintenance.retention.service import unlock_append_only
from csms.operations.declare import Context, Output, Role, operation
from csms.sessions.cost.session_costs import spent_by_driver

_DELETED_FROM = """driver_group_members former_group_members fees driver_needs drivers_to_notify vehicle_requests
                   away_charges"""
_EMPTIED = """email reference language browser_language address country vat_id iban mandate mandate_date
              bic employer_email legal_name"""
_HELD_BY_NO_OTHER = """select id, token_key(uid) as uid from tokens t
                       where id in (select token_id from token_holders where driver_id = $1)
                         and not exists (select from token_holders where token_id = t.id and driver_id <> $1)"""

_DELETE_PEERS_REPORTS = """delete from ocpi_received r using away_charges a
    where a.driver_id = $1 and r.module = 'sessions' and r.peer_id = a.peer_id
      and (r.party, r.key) = (left(a.reference, 6), upper(substr(a.reference, 8)))"""
# Erasing it would leave us no way to stop it.
_CHARGING_AT_PEER = f"select true from away_charges where driver_id = $1 and {STILL_CHARGING_SQL}"
_INVOICES_KEPT = """select count(*) from (
    select id from invoices where driver_id = $1
    union select invoice_id from invoice_bills join bills b on b.id = bill_id where charged_by_id = $1) kept"""
_PEERS_BILLS = f"select count(passes_on_id) from bills b where {CHARGED_BY_SQL}"


class ErasureRequest(OneDriver):
    """Which driver to erase."""

    anyway: bool = Field(False, description="Erase them even if money is owed. It stays in the books, with no name.")
    dry_run: bool = Field(False, description="Show what would be erased, and change nothing.")


class ErasureResult(Output):
    """What was erased, and what had to stay."""

    now_called: str
    sessions: int
    tokens_erased: int
    tokens_blocked: int = Field(description="Tokens that other drivers have held too. They keep their ids.")
    peers_bills_kept: int = Field(description="Peers' bills that still name a token, as the peers' copies do.")
    invoices_kept: int = Field(description="Issued invoices that name them. They must be kept whole.")
    dry_run: bool


@operation("driver erase", "POST /drivers/{name}/erase", Role.ADMIN, example='"Flat 12" --dry-run')
async def erase_driver(ctx: Context, given: ErasureRequest) -> ErasureResult:
    """Erase a driver's name, addresses, bank details and tokens. This cannot be undone.

    Their charging sessions and bills stay, under a number in place of the name. Issued invoices stay whole.
    """
    await accounting_for(ctx)
    driver, ctx.dry_run = await find_driver(ctx, given.name), given.dry_run
    async with across_owners(ctx.db) as db:  # the provider's logs may name them too
        return await _erase(ctx, db, driver, given)


async def _erase(ctx: Context, db: Db, driver: Driver, given: ErasureRequest) -> ErasureResult:
    if await db.fetchval(_CHARGING_AT_PEER, driver.id, ctx.now):
        raise Conflict("erase-driver-charging", driver=driver.name)
    await _require_settled(db, driver, anyway=given.anyway)
    await unlock_append_only(db)
    held = [token["id"] for token in await tokens_held_by(db, driver.id, ctx.now)]
    own = await db.fetch(_HELD_BY_NO_OTHER, driver.id)
    own_ids = [token["id"] for token in own]
    pins = await db.fetch("select key from pins where token_id = any($1)", own_ids)
    await db.execute("update tokens set state = 'blocked', note = null where id = any($1)", held + own_ids)
    await db.execute("update grants set revoked_at = $2 where token_id = any($1) and revoked_at is null", held, ctx.now)
    # Nobody can guess the new id, should the token ever be unblocked.
    erased = "uid = 'ERASED-' || id || '-' || $2, parent = null, shown_id = null, pin = null"
    await db.execute(f"update tokens set {erased} where id = any($1)", own_ids, secrets.token_hex(4).upper())
    vehicles = await db.fetch("select distinct lower(vehicle_id) from sessions where driver_id = $1", driver.id)
    sessions = await _erase_history(db, driver.id, own_ids)
    uids = [token["uid"] for token in own] + [uid for (uid,) in [*vehicles, *pins] if uid]
    await erase_from_logs(db, uids)
    await erase_originals(db, driver.id, uids)
    # No stored message holds the name, and it may be a site's or a charger's too. A mail server may quote the address.
    await erase_from_messages(db, [*uids, driver.email] if driver.email else uids)
    await db.execute(f"delete from pins t where token_id = any($1) and {PIN_IS_UNUSED_SQL}", own_ids)
    await db.execute(f"delete from bank_entry_details t where {NAMES_DRIVER_SQL}", driver.id)
    await revoke_page(db, driver.id)
    await db.execute(_DELETE_PEERS_REPORTS, driver.id)
    for table in _DELETED_FROM.split():
        await db.execute(f"delete from {table} where driver_id = $1", driver.id)
    await db.execute("update debits set iban = null, mandate = null where driver_id = $1", driver.id)
    update = "update debit_files set xml = null where id in (select file_id from debits where driver_id = $1)"
    await db.execute(update, driver.id)
    await db.execute("delete from outbox where kind = 'email' and body->'mail'->>0 = $1", driver.email)
    name = f"Erased driver {driver.id}"
    if await db.fetchval("select true from drivers where lower(name) = lower($1) and id <> $2", name, driver.id):
        name += f" {secrets.token_hex(4)}"
    details = ", ".join(f"{column} = null" for column in _EMPTIED.split())
    await set_payer(ctx, driver.id, "")
    await db.execute(f"update drivers set name = $2, {details} where id = $1", driver.id, name)
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    ctx.publish_after_commit(FLEET_CHANGED, None)
    return ErasureResult(
        now_called=name,
        sessions=sessions,
        tokens_erased=len(own),
        tokens_blocked=len({*held} - {*own_ids}),
        peers_bills_kept=await db.fetchval(_PEERS_BILLS, driver.id),
        invoices_kept=await db.fetchval(_INVOICES_KEPT, driver.id),
        dry_run=given.dry_run,
    )


async def _require_settled(db: Db, driver: Driver, *, anyway: bool) -> None:
    """Refuse while the driver is charging, and, unless `anyway`, while money is owed either way."""
    if await db.fetchval("select true from sessions where driver_id = $1 and ended_at is null", driver.id):
        raise Conflict("erase-driver-charging", driver=driver.name)
    if employee := await db.fetchval("select name from drivers where payer_id = $1", driver.id):
        raise Conflict("erase-driver-pays-for-others", driver=driver.name, other=employee)
    amounts = [(each.owes, each.currency) for each in await driver_balances(db, driver.id)]
    amounts += [(amount, currency) for (_, currency), amount in (await spent_by_driver(db, [driver.id])).items()]
    for amount, currency in amounts:
        if amount and not anyway:
            code = "erase-driver-owes" if amount > 0 else "erase-driver-is-owed"
            raise Conflict(code, driver=driver.name, amount=abs(amount), currency=currency)


async def _erase_history(db: Db, driver_id: int, token_ids: list[int]) -> int:
    """Erase the driver's tokens and notes from their records, and return the number of charging sessions.

    A charging session and its bill get the same word for the token, so that billing finds nothing to correct.
    """
    update = """update sessions set userid = 'erased', presented_token = 'erased', vehicle_id = null, review_note = null
                where driver_id = $1 or driver_id is null and token_id = any($2) returning id"""
    sessions = [session_id for (session_id,) in await db.fetch(update, driver_id, token_ids)]
    await _erase_signed_values(db, sessions)
    update = f"""update bills b set document = document || jsonb_build_object('userid', 'erased')
                 where peer_id is null and ({CHARGED_BY_SQL} or session_id = any($2))"""
    await db.execute(update, driver_id, sessions)
    await db.execute("update payments set reference = '' where driver_id = $1", driver_id)
    # One that we gave to a peer stays, because the peer's bill is checked against it, and may be yet to come.
    update = """update authorizations set userid = 'erased', handle = null, refused_since = true
                where kind = 'own' and (driver_id = $1 or token_id = any($2))"""
    await db.execute(update, driver_id, token_ids)
    await db.execute("update audit_entries set details = '{}' where driver_id = $1", driver_id)
    return len(sessions)


async def _erase_signed_values(db: Db, session_ids: list[int]) -> None:
    """Erase signed readings whole. They name the token, and no part of one can be changed."""
    await db.execute("update sessions set signed_values = '{}' where id = any($1)", session_ids)
    update = """update readings set other_samples = (
                    select jsonb_agg(sample - 'signedMeterValue') from jsonb_array_elements(other_samples) sample
                    where sample->>'format' is distinct from 'SignedData')
                where session_id = any($1) and other_samples::text ~ 'signedMeterValue|SignedData'"""
    await db.execute(update, session_ids)
