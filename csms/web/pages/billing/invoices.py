"""The pages of one invoice or credit note, and of one bill."""

import functools
from typing import Any
from zoneinfo import ZoneInfo

from aiohttp import web

from csms.billing.documents.wording import line_calculation, line_name, vat_rate
from csms.billing.driver_invoices.views import DriverInvoiceDetail
from csms.billing.invoices.views import InvoiceDetail
from csms.web.pages.billing import invoice_forms
from csms.web.pages.billing.disputes import dispute_reason
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.actions import send_attachment
from csms.web.pages.generic.lists import PageLink, link_to


async def _invoice(ctx: PageRequest) -> web.Response:
    invoice: InvoiceDetail | DriverInvoiceDetail = await ctx.run("invoice show", id=ctx.request.match_info["key"])
    if isinstance(invoice, DriverInvoiceDetail):
        return _driver_invoice(ctx, invoice)
    actions, more_actions = _actions(ctx, invoice)
    return ctx.page(
        "billing/invoice",
        invoice=invoice,
        actions=actions,
        more_actions=more_actions,
        is_overdue=invoice.due_on and invoice.due_on < ctx.now.astimezone(ctx.zone).date(),
        dispute_reason=functools.partial(dispute_reason, ctx.language),
        vat_rate=functools.partial(vat_rate, ctx.language),
    )


def _driver_invoice(ctx: PageRequest, invoice: DriverInvoiceDetail) -> web.Response:
    owed = ctx.language.exact(invoice.owed, grouped=False)
    pay = link_to(ctx, "driver pay", name=invoice.driver, invoice=invoice.number, amount=owed)
    printed, write_off = (link_to(ctx, command, id=invoice.id) for command in ("invoice print", "invoice write-off"))
    return ctx.page(
        "billing/driver_invoice",
        invoice=invoice,
        actions=[pay, printed] if invoice.owed and ctx.may("driver pay") else [printed],
        more_actions=[write_off] if invoice.owed and ctx.may("invoice write-off") else [],
        vat_rate=functools.partial(vat_rate, ctx.language),
    )


def _actions(ctx: PageRequest, invoice: InvoiceDetail) -> tuple[list[PageLink], list[PageLink]]:
    """Return the buttons that apply now, and the rarer ones for the menu."""
    is_sent, is_disputed = invoice.direction == "sent", invoice.state == "disputed"
    applies = {
        "invoice accept": invoice_forms.acceptable_bills(invoice),
        "invoice reject": invoice_forms.rejectable_bills(invoice),
        "invoice pay": (not is_sent or invoice.delivery) and invoice.owed,  # a negative amount awaits its refund
        "invoice credit": invoice_forms.creditable_bills(invoice),
        "invoice resend": is_sent and is_disputed,
        "invoice print": is_sent,
        "invoice write-off": is_sent and invoice.owed > 0,
    }
    links = {
        command: link_to(ctx, command, id=invoice.id) for command, ok in applies.items() if ok and ctx.may(command)
    }
    if "invoice pay" in links:  # so that the amount which is shown is the one that is recorded
        pay = link_to(ctx, "invoice pay", id=invoice.id, amount=ctx.language.exact(invoice.owed, grouped=False))
        links["invoice pay"] = pay if invoice.owed > 0 else pay._replace(text=ctx.language.gettext("Record the refund"))
    rare = ["invoice write-off", *([] if is_disputed else ["invoice accept", "invoice credit"])]
    in_menu = [links.pop(command) for command in rare if command in links]
    return [*links.values()], in_menu


async def _bill(ctx: PageRequest) -> web.Response:
    bill = await ctx.run("bill show", id=ctx.request.match_info["key"])
    session = await ctx.run("session show", id=bill.session) if bill.session else None
    may_correct = session and session.bill == bill.id and ctx.may("session correct")
    return ctx.page(
        "billing/bill",
        bill=as_data(bill),
        charger=session and session.charger,  # it may have been renamed since
        zone=ZoneInfo(session.timezone) if session else ctx.zone,
        actions=[link_to(ctx, "session correct", id=bill.session)] if may_correct else [],
        **line_words(ctx),
    )


async def _cdr(ctx: PageRequest) -> web.Response:
    return await send_attachment(await ctx.run("bill cdr", id=ctx.request.match_info["key"]))


async def _held_cdr(ctx: PageRequest) -> web.Response:
    bill = ctx.request.query.get("bill")
    return await send_attachment(await ctx.run("invoice cdr", id=ctx.request.match_info["key"], bill=bill))


def line_words(ctx: PageRequest) -> dict[str, Any]:
    """Return the functions that a template needs to show a bill's lines."""
    return {each.__name__: functools.partial(each, ctx.language) for each in (line_name, line_calculation)}


ROUTES = [
    PageRoute("GET", "/invoices/{key}", _invoice),
    PageRoute("GET", "/invoices/{key}/cdr", _held_cdr),
    PageRoute("GET", "/bills/{key}", _bill),
    PageRoute("GET", "/bills/{key}/cdr", _cdr),
    *invoice_forms.ROUTES,
]
