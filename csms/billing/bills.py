"""Bills: ours for charging at our chargers, and peers' for our drivers' charging at theirs."""

import uuid
from datetime import datetime
from typing import Literal, NamedTuple

from csms import logs
from csms.accounts import ledger
from csms.accounts.ledger import Account, Cause, Transfer
from csms.store.database import Connection, Db, Row
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing import price
from ispcp import Bill, BillLine

Direction = Literal["sent", "received"]


class Parties(NamedTuple):
    peer_id: int | None
    driver_id: int | None
    session_id: int | None
    authorization_id: int | None


class Issued(NamedTuple):
    id: int
    peer_id: int | None
    bill: Bill


async def bill_session(db: Connection, session_id: int, now: datetime) -> Issued | None:
    """Bill an ended charging session, unless it is billed already, flagged, free, or has nobody to bill."""
    session = await db.fetchrow(
        """select s.*, c.ocpp_id, a.authid, v.ocpi
            from sessions s join chargers c on c.id = s.charger_id
            left join authorizations a on a.id = s.authorization_id
            left join tariff_versions v on v.id = s.tariff_version_id
            where s.id = $1 and s.ended_at is not null and s.flags = '{}' and not s.awaits_events
              and num_nonnulls(s.peer_id, s.driver_id) = 1
              and not exists (select from bills where session_id = s.id)""",
        session_id,
    )
    if session is None:
        return None
    if session["ocpi"] is None:
        if session["peer_id"]:
            logs.warning("a guest charged for nothing, because the site has no tariff", session=session_id)
        return None
    bill = _bill_for(session, Tariff.model_validate(session["ocpi"]))
    parties = Parties(session["peer_id"], session["driver_id"], session_id, session["authorization_id"])
    debtor = Account.PEER_RECEIVABLE if parties.peer_id else Account.DRIVER_RECEIVABLE
    transfers = [Transfer(debtor, Account.REVENUE, bill.amount_excl_vat), Transfer(debtor, Account.VAT, bill.vat)]
    return Issued(await _book(db, "sent", bill, parties, transfers, now), parties.peer_id, bill)


async def book_received(db: Connection, bill: Bill, parties: Parties, now: datetime) -> int:
    """We owe the peer, and apart from that our driver owes us."""
    transfers = [Transfer(Account.ROAMING, Account.PEER_PAYABLE, bill.amount)]
    if parties.driver_id:
        transfers.append(Transfer(Account.DRIVER_RECEIVABLE, Account.ROAMING, bill.amount))
    return await _book(db, "received", bill, parties, transfers, now)


async def bills_named(db: Db, peer_id: int, billids: list[str]) -> list[Bill]:
    rows = await db.fetch(
        "select document from bills where peer_id = $1 and direction = 'sent' and billid = any($2) order by id",
        peer_id,
        billids,
    )
    return [Bill.model_validate(row["document"]) for row in rows]


async def bills_after(db: Db, peer_id: int, billid: str | None, limit: int) -> list[Bill]:
    """In the order of issue. An unknown `billid` starts from the first, so nothing is ever skipped."""
    rows = await db.fetch(
        """select document from bills where peer_id = $1 and direction = 'sent'
             and id > coalesce((select id from bills where peer_id = $1 and direction = 'sent' and billid = $2), 0)
           order by id limit $3""",
        peer_id,
        billid,
        limit,
    )
    return [Bill.model_validate(row["document"]) for row in rows]


def _bill_for(session: Row, tariff: Tariff) -> Bill:
    cost = price(tariff, session["energy_wh"])
    line = BillLine(
        type="ENERGY",
        quantity=cost.billed_kwh,
        unit="kWh",
        unit_price=tariff.energy.price,
        vat_percent=tariff.energy.vat,
        amount_excl_vat=cost.net,
        amount=cost.gross,
    )
    return Bill(
        billid=str(uuid.uuid4()),
        authid=session["authid"],
        userid=session["userid"],
        cpid=session["ocpp_id"],
        start=session["started_at"],
        end=session["ended_at"],
        energy_wh=session["energy_wh"],
        currency=tariff.currency,
        amount_excl_vat=cost.net,
        amount=cost.gross,
        lines=[line],
        tariff=tariff.as_json(),
    )


async def _book(
    db: Connection, direction: Direction, bill: Bill, parties: Parties, transfers: list[Transfer], now: datetime
) -> int:
    bill_id: int = await db.fetchval(
        """insert into bills (peer_id, driver_id, session_id, authorization_id, direction, billid, issued_at,
                              currency, net, vat, gross, document)
           values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12) returning id""",
        *parties,
        direction,
        bill.billid,
        now,
        bill.currency,
        bill.amount_excl_vat,
        bill.vat,
        bill.amount,
        bill.wire(),
    )
    await ledger.post(db, transfers, bill.currency, Cause(parties.peer_id, parties.driver_id, bill_id), now)
    return bill_id
