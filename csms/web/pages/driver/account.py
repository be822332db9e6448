"""A driver's history, invoices, statements, reports and cards."""

from aiohttp import web

from csms.driver_portal import account, invoices
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute
from csms.web.pages.generic.actions import send_attachment, send_printable


async def _history(ctx: PageRequest) -> web.Response:
    own, charges = await ctx.run(account.my_account), await ctx.run(account.my_history)
    return ctx.page(
        "driver/history",
        account=own,
        charges=charges,
        statements=await ctx.run(account.my_statements),
        invoices=await ctx.run(invoices.my_invoices),
        debits=await ctx.run(invoices.my_debits),
        reports=await ctx.run(invoices.my_reports),
    )


async def _invoice(ctx: PageRequest) -> web.Response:
    return await send_attachment(await ctx.run(invoices.my_invoice, id=ctx.request.match_info["id"]))


async def _report(ctx: PageRequest) -> web.Response:
    month = ctx.request.match_info["month"]
    return await send_printable(await ctx.run(invoices.my_report_page, month=month, language=ctx.language.code))


async def _report_csv(ctx: PageRequest) -> web.Response:
    return await send_attachment(await ctx.run(invoices.my_report_csv, month=ctx.request.match_info["month"]))


async def _statement(ctx: PageRequest) -> web.Response:
    month = ctx.request.match_info["month"]
    return await send_printable(await ctx.run(account.print_mine, month=month, language=ctx.language.code))


async def _signed(ctx: PageRequest) -> web.Response:
    return await send_attachment(await ctx.run(account.my_signed, id=ctx.request.match_info["key"]))


async def _signed_away(ctx: PageRequest) -> web.Response:
    return await send_attachment(await ctx.run(account.my_signed_away, id=ctx.request.match_info["key"]))


async def _cards(ctx: PageRequest) -> web.Response:
    contract_ids = (await ctx.run(account.my_account)).contract_ids
    return ctx.page("driver/cards", cards=await ctx.run(account.my_cards), contract_ids=contract_ids)


ROUTES = [
    PageRoute("GET", "/me/history", _history, Audience.DRIVER),
    PageRoute("GET", "/me/statements/{month}", _statement, Audience.DRIVER),
    PageRoute("GET", "/me/invoices/{id}", _invoice, Audience.DRIVER),
    PageRoute("GET", "/me/reports/{month}", _report, Audience.DRIVER),
    PageRoute("GET", "/me/reports/{month}/csv", _report_csv, Audience.DRIVER),
    PageRoute("GET", "/me/history/{key}/signed", _signed, Audience.DRIVER),
    PageRoute("GET", "/me/bills/{key}/signed", _signed_away, Audience.DRIVER),
    PageRoute("GET", "/me/cards", _cards, Audience.DRIVER),
]
