"""The forms that settle an invoice. Each shows its amount first."""

import functools
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

from aiohttp import web

from csms.billing.invoices.views import DisputedBill, InvoiceDetail
from csms.billing.views import BillView
from csms.common.errors import Conflict, Failure, Forbidden
from csms.web.pages.billing.disputes import dispute_reason
from csms.web.pages.framework import addresses
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.framework.wording import sentence
from csms.web.pages.generic import outcomes
from csms.web.pages.generic.actions import form_page
from csms.web.pages.generic.answers import intercepted_routes
from csms.web.pages.generic.operation_form import FormDesign


def creditable_bills(invoice: InvoiceDetail) -> list[BillView]:
    """Return the bills on an invoice of ours that still stand."""
    return [b for b in invoice.bills if invoice.direction == "sent" and not (b.credits or b.credited_by)]


def acceptable_bills(invoice: InvoiceDetail) -> list[DisputedBill]:
    """Return the bills on a peer's invoice that we dispute or have rejected, and could accept."""
    return [bill for bill in (*invoice.disputed, *invoice.rejected) if bill.acceptable]


def rejectable_bills(invoice: InvoiceDetail) -> list[DisputedBill]:
    """Return the held bills of a peer that hears of no dispute."""
    return invoice.disputed if invoice.running else []


class _BillChoice(NamedTuple):
    """An operation on some of an invoice's bills."""

    command: str
    template: str
    offered: Callable[[InvoiceDetail], Sequence[BillView | DisputedBill]]


async def _peers_invoice(ctx: PageRequest) -> InvoiceDetail:
    invoice = await ctx.run("invoice show", id=ctx.request.query["id"])
    if not isinstance(invoice, InvoiceDetail):
        raise Conflict("invoice-is-to-driver", invoice=invoice.number)
    return invoice


async def _choose_bills(choice: _BillChoice, ctx: PageRequest) -> web.Response:
    """Let the user tick bills, then show their total, and then act on just those."""
    if not ctx.may(choice.command):
        raise Forbidden("page-forbidden")
    if "id" not in ctx.request.query:
        return ctx.redirect("/invoices")
    invoice = await _peers_invoice(ctx)
    offered, back, step = choice.offered(invoice), addresses.of_record("invoices", invoice.id), ctx.text("step")
    ticked = {str(value) for name, value in ctx.form.items() if name == "bill"}
    if step in ("", "review-all"):
        ticked = {bill.billid for bill in (offered if step else invoice.disputed)}
    chosen, problem = [bill for bill in offered if bill.billid in ticked], None
    total = sum((bill.gross or 0 for bill in chosen), Decimal(0))
    if step and not ticked:
        problem = ctx.language.gettext("Tick at least one bill. Nothing was changed.")
    elif step and len(chosen) < len(ticked):
        problem = ctx.language.gettext("Some of those bills have been settled meanwhile. Nothing was changed.")
    elif step == "confirm" and ctx.text("shown") != str(total):  # a peer may send a disputed bill again, changed
        problem = sentence(ctx.language, Conflict("amount-changed-meanwhile"))
    elif step == "confirm":
        try:
            await ctx.run(choice.command, id=invoice.id, bill=[bill.billid for bill in chosen])
            return ctx.redirect(back, outcomes.toast(ctx.language, choice.command, invoice.number))
        except Failure as failure:
            problem = sentence(ctx.language, failure)
    return ctx.page(
        choice.template,
        409 if problem else 200,
        invoice=invoice,
        offered=offered,
        ticked=ticked,
        chosen=chosen,
        total=total,
        reasons={bill.billid: dispute_reason(ctx.language, bill) for bill in (*invoice.disputed, *invoice.rejected)},
        is_confirming=step.startswith("review") and not problem,
        problem=problem,
        back=back,
    )


async def _settling_form(ctx: PageRequest) -> FormDesign:
    if "id" not in ctx.request.query:
        return FormDesign()
    return FormDesign("billing/settle", {"invoice": await ctx.run("invoice show", id=ctx.request.query["id"])})


async def _refuse_if_changed(command: str, ctx: PageRequest) -> web.Response | None:
    """Show the form again if what is owed is no longer what it said."""
    if not ctx.text("shown") or ctx.text("shown") == str((await ctx.run("invoice show", id=ctx.text("id"))).owed):
        return None
    problem = Conflict("amount-changed-meanwhile")
    return await form_page(ctx, ctx.operations[command], await _settling_form(ctx), problem)


_CHOICES = (
    _BillChoice("invoice credit", "billing/credit", creditable_bills),
    _BillChoice("invoice accept", "billing/accept", acceptable_bills),
    _BillChoice("invoice reject", "billing/reject", rejectable_bills),
)
ROUTES = [
    *(
        PageRoute(method, addresses.of_operation(choice.command), functools.partial(_choose_bills, choice))
        for choice in _CHOICES
        for method in ("GET", "POST")
    ),
    *intercepted_routes("invoice pay", _settling_form, _refuse_if_changed),
    *intercepted_routes("invoice write-off", _settling_form, _refuse_if_changed),
]
