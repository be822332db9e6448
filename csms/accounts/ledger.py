"""The double-entry ledger. Every balance is a sum over it."""

from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from typing import NamedTuple

from csms.operations.declare import Output
from csms.operations.fields import Money
from csms.store.database import Db


class Account(StrEnum):
    PEER_RECEIVABLE = "peer-receivable"
    PEER_PAYABLE = "peer-payable"
    DRIVER_RECEIVABLE = "driver-receivable"
    ROAMING = "roaming"  # our drivers' charging elsewhere, on its way from the peer's bill to the driver's
    REVENUE = "revenue"
    VAT = "vat"
    BANK = "bank"


class Transfer(NamedTuple):
    debit: Account
    credit: Account
    amount: Decimal


class Cause(NamedTuple):
    peer_id: int | None
    driver_id: int | None = None
    bill_id: int | None = None
    payment_id: int | None = None


class PeerBalance(Output):
    currency: str
    receivable: Money
    payable: Money


class DriverBalance(Output):
    currency: str
    owes: Money


async def post(db: Db, transfers: Iterable[Transfer], currency: str, cause: Cause, at: datetime) -> None:
    await db.executemany(
        """insert into ledger_entries (debit, credit, amount, peer_id, driver_id, bill_id, payment_id, currency, at)
           values ($1, $2, $3, $4, $5, $6, $7, $8, $9)""",
        [(*transfer, *cause, currency, at) for transfer in transfers if transfer.amount],
    )


def _balance_sql(account: Account) -> str:
    """Debits less credits."""
    return f"sum(amount * ((debit = '{account}')::int - (credit = '{account}')::int))"


async def peer_balances(db: Db, peer_id: int) -> list[PeerBalance]:
    rows = await db.fetch(
        f"""select currency, {_balance_sql(Account.PEER_RECEIVABLE)} as receivable,
                   -{_balance_sql(Account.PEER_PAYABLE)} as payable
            from ledger_entries where peer_id = $1 group by currency order by currency""",
        peer_id,
    )
    return [PeerBalance(**row) for row in rows]


async def driver_balances(db: Db, driver_id: int) -> list[DriverBalance]:
    rows = await db.fetch(
        f"""select currency, {_balance_sql(Account.DRIVER_RECEIVABLE)} as owes
            from ledger_entries where driver_id = $1 group by currency order by currency""",
        driver_id,
    )
    return [DriverBalance(**row) for row in rows]
