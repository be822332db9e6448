"""The page of one charging session: its power curve, its price, and its review."""

import itertools
import math
from dataclasses import replace
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from aiohttp import web

from csms.common.errors import Failure
from csms.sessions.admin import SessionDetail
from csms.web.pages.billing.invoices import line_words
from csms.web.pages.framework import forms
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.charts import PowerSpan, power_chart
from csms.web.pages.framework.navigation import RECORDS
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.actions import form_page, form_routes, send_attachment
from csms.web.pages.generic.answers import intercepted_routes
from csms.web.pages.generic.operation_form import FormDesign
from csms.web.pages.generic.records import heading

_MAX_SPANS = 300
_REVIEWS = ("approve", "correct", "void")


async def _session(ctx: PageRequest) -> web.Response:
    session: SessionDetail = await ctx.run("session show", id=ctx.request.match_info["key"])
    facts = await _facts(ctx, session)
    spans, explanation = _power_spans(session), (await ctx.run("session explain", id=session.id)).explanation
    return ctx.page(
        "billing/session",
        explanation=explanation.values["summary"] if explanation.code == "explain-ended" else explanation,
        chart=power_chart(ctx.language, spans, facts["zone"]) if spans else None,
        **facts,
        **line_words(ctx),
        **_heading(ctx, session, facts["shown"]),
    )


async def _signed(ctx: PageRequest) -> web.Response:
    return await send_attachment(await ctx.run("session signed", id=ctx.request.match_info["key"]))


async def _facts(ctx: PageRequest, session: SessionDetail) -> dict[str, Any]:
    """Return what the page and its forms all show."""
    return {
        "session": session,
        "shown": as_data(session.model_copy(update={"readings": []})),
        "zone": ZoneInfo(session.timezone),
        "bill": as_data(await ctx.run_if_allowed("bill show", id=session.bill)) if session.bill else None,
    }


def _heading(ctx: PageRequest, session: SessionDetail, shown: dict[str, Any]) -> dict[str, Any]:
    if not session.ended_at:
        return heading(ctx, RECORDS["session"], shown, _REVIEWS)
    is_void, has_payer = session.review == "void", session.driver or session.provider
    applies = {"approve": has_payer and (session.flags or is_void), "correct": True, "void": not is_void}
    record = replace(RECORDS["session"], first=_REVIEWS)
    return heading(
        ctx, record, shown, ["stop", "need", "charge-now", *(verb for verb in _REVIEWS if not applies[verb])]
    )


async def _review_form(ctx: PageRequest) -> FormDesign:
    if "id" not in ctx.request.query:
        return FormDesign()
    return FormDesign("billing/review", await _facts(ctx, await ctx.run("session show", id=ctx.request.query["id"])))


async def _correction_form(ctx: PageRequest) -> FormDesign:
    design = await _review_form(ctx)
    if not isinstance(session := design.values.get("session"), SessionDetail):
        return design
    kwh = (Decimal(str(session.energy_wh)) / 1000).normalize()
    present: dict[str, object] = {"start": session.started_at, "end": session.ended_at, "kwh": kwh}
    if ctx.principal and ctx.principal.site_ids is None:  # whoever is limited to some sites may change neither
        present |= {"driver": session.driver, "tariff": session.tariff}
    return design._replace(template="billing/correct", present=present, fields=[*present, "note"])


async def _preview_correction(command: str, ctx: PageRequest) -> web.Response | None:
    """If the form asks for it, show it again with what the correction would lead to."""
    if ctx.text("again") != "preview":
        return None
    operation, design = ctx.operations[command], await _correction_form(ctx)
    try:
        corrected = await ctx.run(operation, **forms.read_form(operation, ctx.form, ctx.zone) | {"dry_run": True})
    except Failure as failure:
        return await form_page(ctx, operation, design, failure)
    return await form_page(ctx, operation, design._replace(values={**design.values, "corrected": corrected}))


def _power_spans(session: SessionDetail) -> list[PowerSpan]:
    """Return the power over time: as reported if readings are frequent, or else the mean between two of them."""
    powers = {reading.at: reading.power_w for reading in session.readings if reading.power_w is not None}
    meter = {session.started_at: session.meter_start_wh, session.ended_at: session.meter_stop_wh}
    meter |= {reading.at: reading.energy_wh for reading in session.readings if reading.energy_wh is not None}
    points = sorted((at, wh) for at, wh in meter.items() if at and wh is not None)
    points = [*points[:-1][:: math.ceil(len(points) / _MAX_SPANS) or 1], *points[-1:]]
    spans = []
    for (start, first_wh), (end, last_wh) in itertools.pairwise(points):
        seconds = (end - start).total_seconds()
        # Over a few seconds, a meter's whole watt-hours are too coarse.
        watts = powers[end] if seconds < 60 and end in powers else (last_wh - first_wh) * 3600 / seconds
        spans.append(PowerSpan(start, end, max(0.0, watts / 1000)))
    return spans


ROUTES = [
    PageRoute("GET", "/sessions/{key}", _session),
    PageRoute("GET", "/sessions/{key}/signed", _signed),
    *form_routes("session approve", _review_form),
    *intercepted_routes("session correct", _correction_form, _preview_correction),
    *form_routes("session void", _review_form),
]
