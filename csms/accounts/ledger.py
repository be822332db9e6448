"""The double-entry ledger. Every balance is a sum over it."""

from collections.abc import Iterable
from datetime import date, datetime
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
    REVENUE = "revenue"
    # Our drivers' charging elsewhere: what peers bill us, and what we bill the drivers.
    ROAMING_COST = "roaming-cost"
    ROAMING_REVENUE = "roaming-revenue"
    VAT_CHARGED = "vat-charged"
    VAT_PAID = "vat-paid"
    BANK = "bank"
    WRITTEN_OFF = "written-off"


class Cause(NamedTuple):
    month: date
    currency: str
    peer_id: int | None
    driver_id: int | None
    bill_id: int | None = None
    payment_id: int | None = None


class Transfer(NamedTuple):
    debit: Account
    credit: Account
    amount: Decimal
    cause: Cause


class PeerBalance(Output):
    currency: str
    receivable: Money
    payable: Money


class DriverBalance(Output):
    currency: str
    owes: Money


async def post(db: Db, transfers: Iterable[Transfer], at: datetime) -> None:
    """A negative amount is entered with its sides swapped."""
    await db.executemany(
        """insert into ledger_entries (debit, credit, amount, month, currency, peer_id, driver_id, bill_id, payment_id,
                                       at) values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)""",
        [
            (*((debit, credit) if amount > 0 else (credit, debit)), abs(amount), *cause, at)
            for debit, credit, amount, cause in transfers
            if amount
        ],
    )


def balance_sql(account: Account) -> str:
    """Debits less credits."""
    return f"sum(amount * ((debit = '{account}')::int - (credit = '{account}')::int))"


def has_credit_sql(driver_id: str) -> str:
    """The condition that we owe a driver something, in any currency."""
    return f"""exists (select from ledger_entries l where l.driver_id = {driver_id}
                       group by l.currency having {balance_sql(Account.DRIVER_RECEIVABLE)} < 0)"""


async def over_credit_limit(db: Db, peer_id: int) -> bool:
    """Whether a peer owes us its limit or more, in any currency."""
    return bool(
        await db.fetchval(
            f"""select case when credit_limit is not null then credit_limit = 0 or exists (
                    select from ledger_entries l where l.peer_id = p.id
                    group by l.currency having {balance_sql(Account.PEER_RECEIVABLE)} >= credit_limit) end
                from peers p where p.id = $1""",
            peer_id,
        )
    )


async def peer_balances(db: Db, peer_id: int) -> list[PeerBalance]:
    rows = await db.fetch(
        f"""select currency, {balance_sql(Account.PEER_RECEIVABLE)} as receivable,
                   -{balance_sql(Account.PEER_PAYABLE)} as payable
            from ledger_entries where peer_id = $1 group by currency order by currency""",
        peer_id,
    )
    return [PeerBalance(**row) for row in rows]


async def driver_balances(db: Db, driver_id: int) -> list[DriverBalance]:
    rows = await db.fetch(
        f"""select currency, {balance_sql(Account.DRIVER_RECEIVABLE)} as owes
            from ledger_entries where driver_id = $1 group by currency order by currency""",
        driver_id,
    )
    return [DriverBalance(**row) for row in rows]
