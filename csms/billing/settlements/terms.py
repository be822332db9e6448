"""What the operator has agreed with an owner. Only the operator changes it."""

from datetime import date
from decimal import Decimal
from typing import Annotated, Literal

from pydantic import Field

from csms.accounts.drivers import check_mandate
from csms.accounts.payer_accounts import owner_account
from csms.authorization.decision import ACCESS_CHANGED
from csms.billing.fees.due import MAX_FEE_EUROS
from csms.common.errors import Invalid
from csms.common.money import from_euros, is_currency, round_money
from csms.operations.changes import Changes
from csms.operations.declare import Context, Output
from csms.operations.fields import DecimalComma, Email, Money, Unaudited
from csms.operations.party_fields import MandateId
from csms.tariffs.date_fields import Day
from csms.tariffs.simple_tariffs import CurrencyCode

_Fee = Annotated[Decimal, Field(ge=0, le=10**12, decimal_places=4), DecimalComma]
_OF_ACCOUNT = {"email", "mandate", "mandate_date"}  # columns of the owner's account; the others are of `owners`


class TermChanges(Changes):
    """Changes to the terms. They apply to each month that is not settled yet."""

    share: Annotated[Decimal, Field(ge=0, le=100, decimal_places=4), DecimalComma] | None = Field(
        None, description="Your share of the revenue at its sites, in percent."
    )
    fee: _Fee | None = Field(None, description="Your fee for each month, without VAT.")
    fee_per_charger: _Fee | None = Field(None, description="Your fee for each charger and month, without VAT.")
    fee_currency: CurrencyCode | None = Field(
        None, description="The currency. By default, the only one that is in use."
    )
    roaming: bool | None = Field(
        None, description="Let its drivers charge at peers. You pay the peer, and it pays you."
    )
    guests: bool | None = Field(None, description="Let your own drivers and peers' drivers charge at its sites.")
    email: Annotated[Email | None, Unaudited] = Field(None, description="Where your invoices to it are sent.")
    mandate: Annotated[MandateId | None, Unaudited] = Field(
        None, description="The reference of the SEPA mandate that they signed."
    )
    mandate_date: Annotated[Day | Literal[""] | None, Unaudited] = Field(
        None, description="The day on which they signed the mandate."
    )


class Terms(Output):
    """The operator's share and fees, and whose cards work where."""

    share: Money
    fee: Money
    fee_per_charger: Money
    fee_currency: str | None
    roaming: bool
    guests: bool
    email: str | None
    mandate: str | None
    mandate_date: date | None


async def update_terms(ctx: Context, owner_id: int, changes: TermChanges) -> None:
    """Store the terms that are given, and bring the owner's account up to date with its details."""
    given = changes.model_dump(include={*TermChanges.model_fields}, exclude_none=True)
    given = {name: None if value == "" else value for name, value in given.items()}
    account_id = await owner_account(ctx.db, owner_id)
    query = """select fee, fee_per_charger, fee_currency, d.iban, d.mandate, d.mandate_date
               from owners o join drivers d on d.stands_for = o.id where o.id = $1"""
    (stored,) = await ctx.db.fetch(query, owner_id)
    terms = {**stored, **given}
    check_mandate(ctx, terms)
    if fees := {name: terms[name] for name in ("fee", "fee_per_charger") if terms[name]}:
        currency = terms["fee_currency"] or await _only_currency(ctx)
        if not is_currency(currency):
            raise Invalid("payment-currency-unknown", currency=currency, field="fee_currency")
        for name, fee in fees.items():
            if fee > (limit := from_euros(MAX_FEE_EUROS, currency)):
                raise Invalid("fee-too-large", limit=limit, currency=currency, field=name)
            if round_money(fee, currency) != fee:
                raise Invalid("amount-too-precise", currency=currency, field=name)
        given = {"fee_currency": currency} | given
    for column in sorted(given, key=lambda name: name != "fee_currency"):  # a fee cannot be stored without it
        table, key = ("drivers", account_id) if column in _OF_ACCOUNT else ("owners", owner_id)
        await ctx.db.execute(f"update {table} set {column} = $2 where id = $1", key, given[column])
    if given.keys() & {"roaming", "guests"}:
        ctx.publish_after_commit(ACCESS_CHANGED, None)


async def _only_currency(ctx: Context) -> str:
    offered = await ctx.db.fetch("select distinct ocpi->>'currency' from tariff_versions")
    if len(offered) != 1:
        raise Invalid("payment-needs-currency", field="fee_currency")
    return str(offered[0][0])
