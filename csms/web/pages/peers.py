"""The providers that we roam with: our own address, pairing from either side, and the page of one peer."""

from dataclasses import replace
from typing import Any

from aiohttp import web

from csms.roaming.admin.check import LinkCheck
from csms.roaming.admin.pairing import Invitation
from csms.roaming.hosts import why_out_of_reach
from csms.web.pages.framework import addresses
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.navigation import RECORDS
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.actions import Designer
from csms.web.pages.generic.answers import answer_routes
from csms.web.pages.generic.lists import PageLink, designed_list, link_to
from csms.web.pages.generic.operation_form import FormDesign
from csms.web.pages.generic.records import heading, panel

_ON_THE_PAGE = ("balance", "check", "messages", "modules")
_ONLY_OCPI = ("unregister", "pull", "push", "tokens", "locations")
_LATEST_MESSAGES, _TOKENS_SHOWN = 10, 50
_NO_USE = {
    "invited": ("suspend", "resume", "rotate", "reconcile", "recover", "unregister", "pull", "push"),
    "unregistered": ("suspend", "resume", "rotate", "reconcile", "unregister", "pull", "push"),
    "active": ("resume",),
    "suspended": ("suspend",),
}


async def _us(ctx: PageRequest) -> dict[str, object]:
    provider = await ctx.run("provider show")
    return {"section": "peers", "us": provider, "out_of_reach": why_out_of_reach(provider.url)}


async def _peers(ctx: PageRequest) -> web.Response:
    searched = ctx.request.query.get("search") or None
    peers = await ctx.run("peer list", search=searched)
    balances = {peer.id: await ctx.run("peer balance", id=peer.id) for peer in peers}
    return ctx.page("peers/list", 200, peers=peers, searched=searched, balances=balances, **await _us(ctx))


async def _peer(ctx: PageRequest) -> web.Response:
    peer = await ctx.run("peer show", id=ctx.request.match_info["key"])
    record = replace(RECORDS["peer"], first=("set",))
    is_ocpi = peer.protocol == "ocpi"
    without = (*_ON_THE_PAGE, *_NO_USE[peer.state], *(() if is_ocpi else _ONLY_OCPI))
    values = heading(ctx, record, as_data(peer), without)
    values["waiting"] = [each for each in await ctx.run("outbox list") if each.to == peer.id]
    if not ctx.is_refresh:
        gettext = ctx.language.gettext
        values["balances"] = await ctx.run("peer balance", id=peer.id)
        values["invoices"] = await panel(ctx, gettext("Invoices"), "invoice list", peer=peer.id)
        values["modules"] = is_ocpi and await panel(ctx, gettext("Shared data"), "peer modules", id=peer.id)
        values["messages"] = is_ocpi and await ctx.run_if_allowed("peer messages", id=peer.id, limit=_LATEST_MESSAGES)
    return ctx.page("peers/peer", peer=peer, **values)


async def _messages(ctx: PageRequest) -> web.Response:
    peer, query = await ctx.run("peer show", id=ctx.request.match_info["key"]), ctx.request.query
    wanted = {name: query[name] for name in ("failed", "cursor") if query.get(name)}
    messages = await ctx.run("peer messages", id=peer.id, **wanted)
    return ctx.page("peers/messages", peer=peer, messages=messages, wanted=wanted, section="peers")


async def _tokens(ctx: PageRequest) -> web.Response:
    def grant(row: dict[str, Any]) -> list[PageLink]:
        return [link_to(ctx, "priority grant", token=f"{peer.id}*{row['contract_id']}")]

    query, operation = ctx.request.query, ctx.operations["peer tokens"]
    if not (peer_id := ctx.request.match_info.get("key") or query.get("id")):
        return ctx.redirect("/peers")
    peer = await ctx.run("peer show", id=peer_id)
    asked = {"search": query["search"]} if query.get("search") else {}
    found = await ctx.run(operation, id=peer.id, limit=_TOKENS_SHOWN, cursor=query.get("cursor") or None, **asked)
    shown = {"rows": as_data(found), "columns": operation.columns, "next": found.next, "asked": asked}
    row_links = grant if ctx.may("priority grant") else None
    return ctx.page("peers/tokens", 200, peer=peer, section="peers", row_links=row_links, **shown)


def _with_our_address(template: str) -> Designer:
    async def design(ctx: PageRequest) -> FormDesign:
        return FormDesign(template, await _us(ctx))

    return design


async def _invitation(ctx: PageRequest, invitation: Invitation) -> web.Response:
    peer = await ctx.run("peer show", id=invitation.peer)
    return ctx.page("peers/invitation", 200, invitation=invitation, peer=peer, **await _us(ctx))


async def _check(ctx: PageRequest, check: LinkCheck) -> web.Response:
    return ctx.page("peers/check", check=check, peer=await ctx.run("peer show", id=check.peer))


ROUTES = [
    designed_list("/peers", _peers),
    PageRoute("GET", "/peers/{key}", _peer),
    PageRoute("GET", "/peers/{key}/messages", _messages),
    PageRoute("GET", "/peers/{key}/tokens", _tokens, needs="peer tokens"),
    PageRoute("GET", addresses.of_operation("peer tokens"), _tokens, needs="peer tokens"),
    *answer_routes("peer invite", _with_our_address("peers/invite"), _invitation),
    *answer_routes("peer join", _with_our_address("peers/join"), _check),
    *answer_routes("peer register", _with_our_address("peers/register"), _check),
    *answer_routes("peer check", _with_our_address("operations/form"), _check),
    *answer_routes("peer rotate", _with_our_address("operations/form"), _check),
]
