"""The page of one charging session: its power curve, its price, and its review."""

import itertools
import math
from dataclasses import replace
from zoneinfo import ZoneInfo

from aiohttp import web

from csms.sessions.admin import SessionDetail
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.charts import PowerSpan, power_chart
from csms.web.pages.framework.navigation import RECORDS
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.records import heading

_MAX_SPANS = 300
_REVIEWS = ("approve", "correct", "void")


async def _session(ctx: PageRequest) -> web.Response:
    session = await ctx.run("session show", id=ctx.request.match_info["key"])
    site = await ctx.run("site show", name=session.site) if session.site else None
    zone, shown = ZoneInfo(site.timezone) if site else ctx.zone, as_data(session.model_copy(update={"readings": []}))
    bill = await ctx.run_if_allowed("bill show", id=shown["bill"]) if shown.get("bill") else None
    record = replace(RECORDS["session"], first=_REVIEWS) if session.ended_at and session.flags else RECORDS["session"]
    hidden_actions = _REVIEWS if not session.ended_at else ("stop", "need", *([] if session.flags else ["approve"]))
    spans, explanation = _power_spans(session), (await ctx.run("session explain", id=session.id)).explanation
    return ctx.page(
        "session",
        session=session,
        shown=shown,
        zone=zone,
        explanation=explanation.values["summary"] if explanation.code == "explain-ended" else explanation,
        flags=dict(zip(session.flags, session.held_because, strict=True)),
        chart=power_chart(ctx.language, spans, zone) if spans else None,
        bill=as_data(bill),
        **heading(ctx, record, shown, hidden_actions),
    )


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


ROUTES = [PageRoute("GET", "/sessions/{key}", _session)]
