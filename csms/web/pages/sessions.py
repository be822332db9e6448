"""The page of one charging session: its power curve, its price, and its review."""

import itertools
import math
from dataclasses import replace
from zoneinfo import ZoneInfo

from aiohttp import web

from csms.sessions.admin import SessionDetail
from csms.web.pages.framework.catalog import RECORDS
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.charts import Span, power_chart
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.records import heading

_MAX_SPANS = 300
_REVIEWS = ("approve", "correct", "void")


async def _session(visit: PageRequest) -> web.Response:
    session = await visit.run("session show", id=visit.request.match_info["key"])
    site = await visit.run("site show", name=session.site) if session.site else None
    zone, shown = ZoneInfo(site.timezone) if site else visit.zone, as_data(session.model_copy(update={"readings": []}))
    bill = await visit.run_if_allowed("bill show", id=shown["bill"]) if shown.get("bill") else None
    record = replace(RECORDS["session"], first=_REVIEWS) if session.ended_at and session.flags else RECORDS["session"]
    hidden_actions = _REVIEWS if not session.ended_at else ("stop", "need", *([] if session.flags else ["approve"]))
    spans, explanation = _power_spans(session), (await visit.run("session explain", id=session.id)).explanation
    return visit.page(
        "session",
        session=session,
        shown=shown,
        zone=zone,
        explanation=explanation.values["summary"] if explanation.code == "explain-ended" else explanation,
        flags=dict(zip(session.flags, session.held_because, strict=True)),
        chart=power_chart(spans, zone) if spans else None,
        bill=as_data(bill),
        **heading(visit, record, shown, hidden_actions),
    )


def _power_spans(session: SessionDetail) -> list[Span]:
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
        spans.append(Span(start, end, max(0.0, watts / 1000)))
    return spans


ROUTES = [PageRoute("GET", "/sessions/{key}", _session)]
