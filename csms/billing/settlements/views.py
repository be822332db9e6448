"""Reading settlements."""

from datetime import datetime
from decimal import Decimal
from typing import Literal

from pydantic import Field

from csms.accounts.ledger import LedgerAccount, balance_sql
from csms.billing.settlements.sums import SettlementSums
from csms.common.errors import NotFound
from csms.common.money import round_money
from csms.db.pool import Db, Row
from csms.operations.declare import Output
from csms.operations.fields import Money

# Payments settle the oldest first. So what is outstanding between the two belongs to the newest on that side.
_SETTLEMENTS = f"""
    select t.*, to_char(t.month, 'YYYY-MM') as month_name, o.name as owner,
           greatest(0, side * outstanding - later) as open_up_to_here
    from settlements t join owners o on o.id = t.owner_id, sign(t.balance) side,
         lateral (select coalesce({balance_sql(LedgerAccount.SETTLEMENTS)}, 0) from ledger_entries
                  where owner_id = t.owner_id and currency = t.currency
                    and '{LedgerAccount.SETTLEMENTS}' in (debit, credit)) _ (outstanding),
         lateral (select coalesce(sum(abs(balance)), 0) from settlements
                  where owner_id = t.owner_id and currency = t.currency and id > t.id
                    and sign(balance) = side) __ (later)"""


class SiteRevenue(Output):
    """What was charged at a site, without VAT."""

    site: str | None
    kwh: Money
    revenue: Money


class ChargerRevenue(Output):
    """What was charged at a charger, without VAT, and its uptime."""

    site: str | None
    charger: str
    kwh: Money
    revenue: Money
    uptime_percent: float | None


class SettlementParty(Output):
    """The operator or the owner, as they were when a settlement was issued."""

    legal_name: str
    address: str | None
    vat_id: str | None
    iban: str | None


class SettlementDocument(SettlementSums):
    """All that a settlement says. It never changes."""

    reference: str
    kwh: Money
    share_percent: Money | None = Field(description="Null if its bills have different ones.")
    chargers_in_use: int
    invoice: str | None = Field(description="The number of the operator's invoice to the owner.")
    parties: list[SettlementParty] = Field(description="The operator, and then the owner.")
    sites: list[SiteRevenue]
    chargers: list[ChargerRevenue]


class Settlement(Output):
    """A month's settlement between the operator and an owner, in one currency."""

    id: int
    owner: str
    month: str
    currency: str
    issued_at: datetime
    kwh: Money
    revenue: Money
    invoice: str | None
    balance: Money = Field(description="What the operator pays the owner. If it is negative, the owner pays.")
    payer: Literal["operator", "owner"] | None
    unpaid: Money = Field(description="How much of the balance is neither paid nor set off against another month's.")


class SettlementDetail(SettlementDocument, Settlement):
    """A settlement, with its sums and each charger."""


async def settlement_rows(db: Db, condition: str, *values: object) -> list[Row]:
    """Return the settlements `t`, of the owners `o`, that meet an SQL condition."""
    return await db.fetch(f"{_SETTLEMENTS} where {condition}", *values)


async def find_settlement(db: Db, settlement_id: int) -> Row:
    """Return a settlement's row, or raise `NotFound`."""
    if not (rows := await settlement_rows(db, "t.id = $1", settlement_id)):
        raise NotFound("no-such-settlement", id=settlement_id)
    return rows[0]


def settlement_fields(row: Row) -> dict[str, object]:
    """Return the fields of a `SettlementDetail`."""
    balance: Decimal = row["balance"]
    payer = "operator" if balance > 0 else "owner" if balance else None
    unpaid = round_money(min(abs(balance), row["open_up_to_here"]), row["currency"])
    return {**row, **row["document"], "month": row["month_name"], "payer": payer, "unpaid": unpaid}
