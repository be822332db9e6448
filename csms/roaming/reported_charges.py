"""Our drivers' charges at hosts that report by themselves how they go.

The host's adapter calls these as the news comes in, in any order and perhaps twice. What the host says of the charge
itself outranks its answer to a command. The rows are in `away_charges`, where the driver's page reads them.
"""

from datetime import datetime, timedelta
from decimal import Decimal
from typing import Literal, NamedTuple

from csms.authorization.tokens.local import holder_sql
from csms.billing.peer_bills.shown_prices import prices_in, resold_amount, terms_for_driver
from csms.common.money import round_money
from csms.db.pool import Db, Row
from csms.roaming.protocol import ListedCharger, RoamingCommand
from csms.sessions.remote import RefusalCause

Setback = Literal[RefusalCause, "not-offered", "cancelled"]
Stage = Literal["waiting", "reserved", "charging", "ended"]

_USUAL_ANSWER = timedelta(minutes=1)
_TIME_TO_PLUG_IN = timedelta(minutes=5)


class ChargeReport(NamedTuple):
    """What a host says of a charge on one of our tokens."""

    reference: str
    token_id: int
    authid: str | None
    charger: str
    connector: int
    address: str | None
    stage: Stage
    started_at: datetime
    as_of: datetime
    energy_wh: Decimal
    net: Decimal | None  # its cost
    gross: Decimal | None
    currency: str


async def begin(db: Db, peer_id: int, command: RoamingCommand, charger: ListedCharger, now: datetime) -> Row:
    """Store a start or a reservation before it is sent, since news of it may overtake the answer. Return its row."""
    insert = """insert into away_charges (peer_id, authid, driver_id, token_id, reserved_until, cpid, connector,
                                          address, prices, started_at, asked_at, heard_at, due_at, progress, reported)
                select peer_id, authid, driver_id, token_id, case when $3 then expires_at end, $4, $5, $6, $7,
                       $8, $8, $8, $9, 'waiting', true
                from authorizations where (peer_id, kind, authid) = ($1, 'given', $2) returning *"""
    query = "select driver_id from authorizations where (peer_id, kind, authid) = ($1, 'given', $2)"
    terms = await terms_for_driver(db, peer_id, await db.fetchval(query, peer_id, command.authid))
    place = (
        charger.code,
        command.connector,
        charger.address,
        prices_in(charger.connectors[command.connector].tariff, terms),
    )
    is_reservation = command.action == "reserve"
    (row,) = await db.fetch(insert, peer_id, command.authid, is_reservation, *place, now, now + _USUAL_ANSWER)
    return row


async def expect_answer(db: Db, charge_id: int, by: datetime) -> None:
    """Note how long the host may take to say whether the charger has agreed."""
    await db.execute("update away_charges set due_at = greatest(due_at, $2) where id = $1", charge_id, by)


async def agreed(db: Db, charge_id: int, now: datetime, *, will_report: bool) -> None:
    """Note that the charger has agreed to start or to be reserved. A start still waits for the car."""
    update = """update away_charges set heard_at = $2, due_at = $3, hidden = false, progress = case
                    when reserved_until is not null then 'reserved' when $4 or reference is not null then progress end
                where id = $1 and progress = 'waiting'"""
    await db.execute(update, charge_id, now, now + _TIME_TO_PLUG_IN, will_report)


async def not_begun(db: Db, charge_id: int, setback: Setback, note: str | None, now: datetime) -> None:
    """Note that a start or a reservation has come to nothing, unless a car has charged on it or we have ended it."""
    update = """update away_charges set progress = 'not-started', setback = $2, note = $3, heard_at = $4
                where id = $1 and progress <> 'charging' and coalesce(energy_wh, 0) = 0
                  and (stop_state is null or stop_state = 'failed')"""
    await db.execute(update, charge_id, setback, note, now)


async def hide_unless_begun(db: Db, charge_id: int) -> None:
    """Keep a start off the page, since the driver is told at once that it has failed. News of it brings it back."""
    update = "update away_charges set hidden = true where id = $1 and progress in ('waiting', 'not-started')"
    await db.execute(update, charge_id)


async def set_stop(db: Db, charge_id: int, state: Literal["asked", "accepted", "failed"], now: datetime) -> None:
    """Note how far a stop, or the cancelling of a reservation, has come. Only a new attempt undoes a yes."""
    update = """update away_charges set stop_state = $2, stop_at = $3,
                    progress = case when $2 = 'accepted' and progress = 'reserved' then 'ended' else progress end
                where id = $1 and ($2 = 'asked' or stop_state is distinct from 'accepted')"""
    await db.execute(update, charge_id, state, now)


async def latest_charge(db: Db, peer_id: int, command: RoamingCommand) -> Row | None:
    """Return the charge that a command means. One that runs comes first."""
    query = """select a.* from away_charges a join tokens t on t.id = a.token_id
               where a.peer_id = $1 and a.reported and token_key(t.uid) = token_key($2)
                 and (a.id = $3 or $3 is null and (lower(a.cpid) = lower($4) or $4 is null and a.authid = $5))
               order by array_position('{charging,reserved,waiting}', a.progress), a.id desc limit 1"""
    return await db.fetchrow(query, peer_id, command.userid, command.charge_id, command.charger, command.authid)


def progress_after(stage: Stage, known: str | None, *, has_energy: bool, is_reservation: bool) -> str:
    """Return a charge's progress once its host has reported a stage."""
    if stage == "waiting" and known in ("reserved", "not-started"):
        return known
    if stage == "ended" and not has_energy and (known == "not-started" or (known == "waiting" and not is_reservation)):
        return "not-started"
    return known if stage == "reserved" and known in ("ended", "not-started") else stage


async def store_report(db: Db, peer_id: int, report: ChargeReport, now: datetime) -> None:
    """Store a host's latest report, in a transaction. A charge that we did not know of was begun by a card."""
    query = "select driver_id from authorizations where (peer_id, kind, authid, token_id) = ($1, 'given', $2, $3)"
    given = await db.fetchrow(query, peer_id, report.authid, report.token_id)
    authid = report.authid if given else None
    charge = await _known_charge(db, peer_id, report, authid, now)
    if charge is None:
        insert = f"""insert into away_charges (peer_id, token_id, driver_id, cpid, connector, started_at, reported)
                     values ($1, $2, coalesce($3, {holder_sql("$2", "$6")}), $4, $5, $6, true) returning *"""
        place = report.charger, report.connector, min(report.started_at, now)
        (charge,) = await db.fetch(insert, peer_id, report.token_id, given and given["driver_id"], *place)
    is_reservation = charge["reserved_until"] is not None
    progress = progress_after(
        report.stage, charge["progress"], has_energy=report.energy_wh > 0, is_reservation=is_reservation
    )
    begins = progress == "charging" and charge["progress"] != "charging"
    update = """update away_charges set reference = $2, authid = coalesce($3, authid), progress = $4, heard_at = $13,
                    asked_at = $5, due_at = greatest(due_at, $6), hidden = hidden and not $7,
                    stop_state = case when not $7 then stop_state end, address = coalesce(address, $8),
                    energy_wh = $9, cost = $10, cost_has_vat = $11, currency = $12 where id = $1"""
    news = report.reference, authid, progress, now, now + _TIME_TO_PLUG_IN, begins, report.address
    cost = await _cost(db, peer_id, charge["driver_id"], report)
    figures = report.energy_wh, *cost, report.currency, min(report.as_of, now)
    await db.execute(update, charge["id"], *news, *figures)
    if begins:  # some hosts report the reservation as a charge of its own, or not at all
        update = """update away_charges set progress = 'ended'
                    where (peer_id, token_id, cpid) = ($1, $2, $3) and progress = 'reserved'"""
        await db.execute(update, peer_id, report.token_id, charge["cpid"])


async def _cost(db: Db, peer_id: int, driver_id: int | None, report: ChargeReport) -> tuple[Decimal | None, bool]:
    """Return what the driver will be billed so far, and whether that is known with its VAT."""
    if report.net is None:
        return None, True
    passed_on = report.net if report.gross is None else report.gross
    resold = resold_amount(await terms_for_driver(db, peer_id, driver_id), report.net, passed_on)
    has_vat = resold is not None or report.gross is not None
    return round_money(passed_on if resold is None else resold, report.currency), has_vat


async def _known_charge(db: Db, peer_id: int, report: ChargeReport, authid: str | None, now: datetime) -> Row | None:
    """Return the row that a report is about: by its reference, by our authid, or as the start that waits there."""
    query = "select * from away_charges where peer_id = $1 and upper(reference) = upper($2) for update"
    named = await db.fetchrow(query, peer_id, report.reference)
    if named and named["token_id"] == report.token_id and authid in (None, named["authid"]):
        return named
    query = """select * from away_charges where (peer_id, token_id) = ($1, $2) and reported and reference is null
                 and (authid = $3 or $3 is null and lower(cpid) = lower($4) and $5 and started_at > $6
                                     and coalesce(progress in ('waiting', 'reserved'), true))
               order by id desc limit 1 for update"""
    is_running, since = report.stage != "ended", now - 3 * _TIME_TO_PLUG_IN
    asked = await db.fetchrow(query, peer_id, report.token_id, authid, report.charger, is_running, since)
    if named and (asked or named["token_id"] != report.token_id):  # a reservation has become a start, or another's
        await db.execute("update away_charges set reference = null, progress = 'ended' where id = $1", named["id"])
        return asked
    return named or asked
