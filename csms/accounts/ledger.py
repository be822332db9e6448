"""The double-entry ledger. Every balance is a sum over it."""

from collections.abc import Iterable
from datetime import date, datetime
from decimal import Decimal
from enum import StrEnum
from typing import NamedTuple

from csms.accounts.inserts import insert_rows
from csms.db.isolation.tables import PROVIDER
from csms.db.pool import Db, Row
from csms.operations.declare import Output
from csms.operations.fields import Money
from csms.tariffs.versions import applying_sql


class LedgerAccount(StrEnum):
    """An account of the ledger."""

    PEER_RECEIVABLE = "peer-receivable"
    PEER_PAYABLE = "peer-payable"
    DRIVER_RECEIVABLE = "driver-receivable"
    REVENUE = "revenue"
    FEE_REVENUE = "fee-revenue"
    # Our drivers' charging elsewhere: what peers bill us, and what we bill the drivers.
    ROAMING_COST = "roaming-cost"
    ROAMING_REVENUE = "roaming-revenue"
    VAT_CHARGED = "vat-charged"
    VAT_PAID = "vat-paid"
    # Between the operator and the owner of a site: what is owed either way, the charging bought, and the service.
    SETTLEMENTS = "settlements"
    SITE_COST = "site-cost"
    FEE_COST = "fee-cost"
    BANK = "bank"
    CARD_PAYMENTS = "card-payments"  # what the payment provider has taken for us
    BANK_FEES = "bank-fees"  # what banks and payment providers took of a payment, or for a returned debit
    WRITTEN_OFF = "written-off"
    ROUNDING = "rounding"  # between the VAT on an invoice's totals and that on its bills, where we bear it


class Payer(NamedTuple):
    """Whose account a bill or a payment is on: a peer's or a driver's, never both.

    For a bill that a peer has sent us, and our payment of it, it is that peer.
    """

    peer_id: int | None = None
    driver_id: int | None = None

    @classmethod
    def of(cls, row: Row) -> "Payer":
        """Return the payer of a charging session, a bill or a payment."""
        return cls(row["peer_id"], row["driver_id"])

    @property
    def receivable(self) -> LedgerAccount:
        """The account for what they owe us."""
        return LedgerAccount.PEER_RECEIVABLE if self.peer_id else LedgerAccount.DRIVER_RECEIVABLE


class LedgerReference(NamedTuple):
    """The bill, the payment, the invoice or the settlement that a transfer is for."""

    month: date
    currency: str
    payer: Payer
    bill_id: int | None = None
    payment_id: int | None = None
    invoice_id: int | None = None
    settlement_id: int | None = None
    owner_id: int = PROVIDER  # whose books, where there is no payer to say


class LedgerTransfer(NamedTuple):
    """An amount that debits one account and credits another."""

    debit: LedgerAccount
    credit: LedgerAccount
    amount: Decimal
    reference: LedgerReference


class PeerBalance(Output):
    """What a peer owes us (receivable) and what we owe it (payable), in one currency."""

    currency: str
    receivable: Money
    payable: Money


class DriverBalance(Output):
    """What a driver owes in one currency. A negative amount is credit."""

    currency: str
    owes: Money


async def post(db: Db, transfers: Iterable[LedgerTransfer], at: datetime) -> None:
    """Enter transfers in the ledger. A negative amount is entered with its sides swapped, and zero not at all."""
    rows = [
        {"debit": debit if amount > 0 else credit, "credit": credit if amount > 0 else debit, "amount": abs(amount)}
        | {"at": at, "month": ref.month, "currency": ref.currency, "bill_id": ref.bill_id, "payment_id": ref.payment_id}
        | {"invoice_id": ref.invoice_id, "settlement_id": ref.settlement_id, "owner_id": ref.owner_id}
        | ref.payer._asdict()
        for debit, credit, amount, ref in transfers
        if amount
    ]
    await insert_rows(db, "ledger_entries", rows)


def balance_sql(account: LedgerAccount) -> str:
    """Return the SQL sum for an account's debits less its credits."""
    return f"sum(amount * ((debit = '{account}')::int - (credit = '{account}')::int))"


def has_credit_sql(driver_id: str, site_id: str = "null::bigint", at: str = "now()") -> str:
    """Return the SQL condition that a prepaid driver has credit in the currency that they would be billed in at a site.

    Nothing is converted. Where the currency is not known, any credit will do, but only until they have a debt in
    another. So they cannot charge again and again in a currency in which they have nothing.
    """
    version = applying_sql("place", at)
    return f"""(with places as (
                    select {site_id} as site_id, evse_id, {driver_id} as driver_id, null::bigint as peer_id
                    from (select null::bigint union select a.evse_id from tariff_assignments a
                          join evses e on e.id = a.evse_id join chargers c on c.id = e.charger_id
                          join circuits k on k.id = c.circuit_id and k.site_id = {site_id}) priced (evse_id)),
                billed_in as (select v.ocpi->>'currency' as currency
                              from places place join tariff_versions v on v.id = {version}),
                balances as (select l.currency, {balance_sql(LedgerAccount.DRIVER_RECEIVABLE)} as owes
                             from ledger_entries l where l.driver_id = {driver_id} group by 1)
                select coalesce(bool_or(owes < 0) and not bool_or(owes > 0), false) from balances
                where currency in (select currency from billed_in) or not exists (select from billed_in))"""


async def over_credit_limit(db: Db, peer_id: int) -> bool:
    """Say whether a peer owes us its limit or more, in any currency."""
    query = f"""select case when credit_limit is not null then credit_limit = 0 or exists (
                    select from ledger_entries l where l.peer_id = p.id
                    group by l.currency having {balance_sql(LedgerAccount.PEER_RECEIVABLE)} >= credit_limit) end
                from peers p where p.id = $1"""
    return bool(await db.fetchval(query, peer_id))


async def peer_balances(db: Db, peer_id: int) -> list[PeerBalance]:
    """Return what a peer owes us and what we owe it, for each currency."""
    rows = await db.fetch(
        f"""select currency, {balance_sql(LedgerAccount.PEER_RECEIVABLE)} as receivable,
                   -{balance_sql(LedgerAccount.PEER_PAYABLE)} as payable
            from ledger_entries where peer_id = $1 group by currency order by currency""",
        peer_id,
    )
    return [PeerBalance(**row) for row in rows]


async def driver_balances(db: Db, driver_id: int) -> list[DriverBalance]:
    """Return what a driver owes, for each currency."""
    rows = await db.fetch(
        f"""select currency, {balance_sql(LedgerAccount.DRIVER_RECEIVABLE)} as owes
            from ledger_entries where driver_id = $1 group by currency order by currency""",
        driver_id,
    )
    return [DriverBalance(**row) for row in rows]
