"""`csms settlement`: what the operator and each owner owe each other for a month."""

from typing import Annotated

from pydantic import Field

from csms.accounts.ledger import Payer
from csms.accounts.payer_accounts import owner_account
from csms.billing.bank.later_payments import require_not_imported
from csms.billing.documents.language import InLanguage, document_language
from csms.billing.documents.rendering import printable_page
from csms.billing.payments.entries import Payment, TypedAmount, book_payment, require_new_reference, valid_amount
from csms.billing.pdfs.store import stored_pdf
from csms.billing.settlements.views import (
    Settlement,
    SettlementDetail,
    find_settlement,
    settlement_fields,
    settlement_rows,
)
from csms.billing.transaction import accounting_for
from csms.common.errors import Conflict, Invalid, NotFound
from csms.db.installation import provider_zone
from csms.db.isolation.connections import across_owners
from csms.operations.declare import Context, Download, Input, Role, operation
from csms.operations.fields import RowId, Text, Unaudited
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.tariffs.date_fields import DayOrTime, Month, first_day, to_utc


class SettlementQuery(ListQuery):
    """Which settlements to list."""

    month: Month | None = Field(None, description="The month, such as 2026-11.")


class OneSettlement(Input):
    """A settlement, by id."""

    id: RowId = Field(description="The settlement's id.")


class SettlementToPrint(InLanguage, OneSettlement):
    """Which settlement to print."""

    invoice: bool = Field(False, description="Save the operator's invoice for it instead, as a PDF.")


class SettlementPayment(OneSettlement):
    """A payment of a settlement's balance."""

    amount: TypedAmount | None = Field(
        None, description="By default, all that is unpaid of this and earlier settlements. Negative undoes a mistake."
    )
    reference: Annotated[Text, Unaudited] = Field(
        "", description="A reference, such as the bank's. Each is booked once."
    )
    on: DayOrTime | None = Field(None, description="The day of the payment. By default, today.")
    anyway: bool = Field(False, description="Record it even if a part has been paid with this reference already.")


@operation(
    "settlement list",
    "GET /settlements",
    Role.VIEWER,
    example="--month 2026-11",
    columns=["id", "owner", "month", "kwh", "revenue", "invoice", "balance", "payer", "unpaid", "currency"],
)
async def list_settlements(ctx: Context, query: SettlementQuery) -> list[Settlement]:
    """List the monthly settlements between the operator and the owners, newest first."""
    keyset = KeysetQuery.newest_first(query, "t.id").where("t.month = {}", query.month and first_day(query.month))
    keyset.search("o.name", "(t.document->>'invoice')")
    rows = await settlement_rows(ctx.db, keyset.sql, *keyset.values)
    return keyset.page([Settlement.model_validate(settlement_fields(row)) for row in rows], lambda each: each.id)


@operation("settlement show", "GET /settlements/{id}", Role.VIEWER, example="3")
async def show_settlement(ctx: Context, one: OneSettlement) -> SettlementDetail:
    """Show a settlement: who pays whom, and each charger's energy, revenue and uptime."""
    return SettlementDetail.model_validate(settlement_fields(await find_settlement(ctx.db, one.id)))


@operation("settlement print", "GET /settlements/{id}/page", Role.VIEWER, example="3 --out settlement.html")
async def print_settlement(ctx: Context, one: SettlementToPrint) -> Download:
    """Save a settlement as a page to print."""
    if one.invoice:
        if (invoice_id := (await find_settlement(ctx.db, one.id))["invoice_id"]) is None:
            raise NotFound("settlement-has-no-invoice")
        async with across_owners(ctx.db) as db:  # it is in the operator's books
            return Download.of(*await stored_pdf(db, invoice_id, ctx.now))
    shown, language = await show_settlement.function(ctx, one), await document_language(ctx, one)
    issued = shown.issued_at.astimezone(await provider_zone(ctx.db)).date()
    return await printable_page("csms.billing.settlements", "settlement", language, it=shown, issued=issued)


@operation("settlement pay", "POST /settlements/{id}/pay", Role.FINANCE, example="3 --reference 2026-11")
async def pay_settlement(ctx: Context, given: SettlementPayment) -> Settlement:
    """Record that a settlement's balance was paid, to the owner or by the owner. This moves no money."""
    tx, row = await accounting_for(ctx), await find_settlement(ctx.db, given.id)
    currency, unpaid = row["currency"], row["open_up_to_here"]
    if not row["balance"] or (given.amount is None and not unpaid):
        raise Conflict("settlement-is-paid")
    amount = valid_amount(unpaid if given.amount is None else given.amount, currency)
    if abs(amount) > max(unpaid, abs(row["balance"])):
        raise Conflict("settlement-overpaid", amount=abs(amount), currency=currency, field="amount")
    if (paid_at := to_utc(given.on, tx.zone) if given.on else ctx.now) > ctx.now:
        raise Invalid("payment-in-future", field="on")
    account_id, received = await owner_account(ctx.db, row["owner_id"]), -amount if row["balance"] > 0 else amount
    if not given.anyway:
        await require_new_reference(tx, given.reference, received, "driver_id", account_id)
        await require_not_imported(tx, received, "driver_id", account_id, paid_at)
    payment = Payment("received", received, currency, paid_at, given.reference)
    await book_payment(tx, payment, Payer(driver_id=account_id))
    return Settlement.model_validate(settlement_fields(await find_settlement(ctx.db, given.id)))
