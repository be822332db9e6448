"""Prometheus metrics. All are worked out when they are asked for, so a meter reading pays nothing for them."""

import asyncio
import contextlib
import itertools
from typing import NamedTuple

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from csms.common.errors import Unavailable
from csms.operations.declare import Context, NoInput, Role, operation
from csms.operations.scope import SiteFiltered
from csms.power.runtime.snapshot_request import request_snapshot
from csms.power.status.snapshot import PhaseSnapshot


class _Series(NamedTuple):
    name: str
    help: str
    labels: str  # their names, with spaces between
    sql: str  # selects the labels, and then the value


_SITE = "coalesce(s.name, '')"
_JOIN_SITE = "left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id"
_VISIBLE = "($1::bigint[] is null or s.id = any($1))"
_TALLY = f"select {_SITE}, sum({{}}) from site_tallies left join sites s on s.id = site_id where {_VISIBLE} group by 1"
_CHARGERS = f"""select {_SITE}, wanted, count(*) filter (where wanted = case when c.online then 'online'
                                                         when c.state = 'active' then 'offline' else c.state end)
                from chargers c {_JOIN_SITE}, unnest('{{online,offline,commissioning,switched-off}}'::text[]) wanted
                where {_VISIBLE} group by 1, 2"""
_CONNECTORS = f"""select {_SITE}, n.status, count(*) from connectors n join evses e on e.id = n.evse_id
                  join chargers c on c.id = e.charger_id {_JOIN_SITE} where c.online and {_VISIBLE} group by 1, 2"""
_ACTIVE = f"""select {_SITE}, sum(n) from (select site_id, 1 as n from sessions where ended_at is null
                                           union all select id, 0 from sites) x
              left join sites s on s.id = x.site_id where {_VISIBLE} group by 1"""
_ALERTS = f"""select {_SITE}, a.condition, count(*) from alerts a left join sites s on s.id = a.site_id
              where a.cleared_at is null and {_VISIBLE} group by 1, 2"""
_READINGS = "select pg_stat_get_tuples_inserted('readings'::regclass)"
_BEHIND = "select follower, (select max(position) from events) - position from event_cursors"

_SITE_SERIES = [
    _Series("chargers", "Chargers by state: online, offline, commissioning or switched-off.", "site state", _CHARGERS),
    _Series("connectors", "Connectors of online chargers, by their last reported status.", "site status", _CONNECTORS),
    _Series("sessions_active", "Charging sessions that are running.", "site", _ACTIVE),
    _Series("sessions_total", "Charging sessions that have ended.", "site", _TALLY.format("sessions")),
    _Series("energy_wh_total", "Their energy, as it stood at their end.", "site", _TALLY.format("energy_wh")),
    _Series("alerts_open", "Open alerts.", "site condition", _ALERTS),
]
_SERVER_SERIES = [
    _Series("readings_total", "Meter readings stored, by the database's own statistics.", "", _READINGS),
    _Series("outbox_waiting", "Messages not yet delivered.", "kind", "select kind, count(*) from outbox group by 1"),
    _Series("events_behind", "Events that a part of the server has yet to handle.", "follower", _BEHIND),
    _Series("database_bytes", "The size of the database.", "", "select pg_database_size(current_database())"),
]
_CIRCUIT_GAUGES = {
    "limit_amps": "A circuit's limit at this time of the week.",
    "building_amps": "What is kept for all but the cars.",
    "allotted_amps": "The most that a circuit's chargers may be drawing.",
    "drawn_amps": "What their readings show that they draw, at the least.",
    "load_max_amps": "What the cars and the building draw together, at the most.",
}


class _Collected(list[Metric]):
    """Metrics in the form that `generate_latest` takes."""

    def collect(self) -> list[Metric]:
        return self


@operation("metrics", "GET /metrics", Role.METRICS, scope=SiteFiltered())
async def scrape(ctx: Context, _: NoInput) -> bytes:
    """Return the metrics of the caller's sites. A caller who may see every site also gets the server's own."""
    metrics = await _circuits(ctx) + [await _measure(ctx, series, ctx.site_ids) for series in _SITE_SERIES]
    if ctx.principal.may(Role.METRICS, None) and ctx.owner_id is None:
        metrics += [await _measure(ctx, series) for series in _SERVER_SERIES]
        metrics += ProcessCollector(registry=None).collect()
    return generate_latest(_Collected(metrics))


async def _measure(ctx: Context, series: _Series, *values: object) -> Metric:
    family = CounterMetricFamily if series.name.endswith("_total") else GaugeMetricFamily
    metric = family(f"fairamp_{series.name}", series.help, labels=series.labels.split())
    for *labels, value in await ctx.db.fetch(series.sql, *values):
        metric.add_metric(labels, float(value))
    return metric


async def _circuits(ctx: Context) -> list[Metric]:
    """Return the gauges of each phase of each circuit, from the sites' controllers."""
    metrics = {
        name: GaugeMetricFamily(f"fairamp_circuit_{name}", text, labels=("site", "circuit", "phase"))
        for name, text in _CIRCUIT_GAUGES.items()
    }
    query = f"select id, name, array(select name from circuits where site_id = s.id) from sites s where {_VISIBLE}"
    for site_id, site, circuits in await ctx.db.fetch(query, ctx.site_ids):
        state, lines = None, dict[tuple[str, str, str], PhaseSnapshot]()
        with contextlib.suppress(Unavailable):  # a node that is cut off must not hide all the other series
            state = await request_snapshot(ctx.services, site_id)
        for line in state.lines if state else ():
            if line.is_supply or line.circuit in circuits:  # the others are the caps of single chargers
                lines.setdefault((site, "" if line.is_supply else line.circuit, f"L{line.phase}"), line)
        for (labels, line), (name, metric) in itertools.product(lines.items(), metrics.items()):
            metric.add_metric(labels, getattr(line, name))
        await asyncio.sleep(0)  # chargers go first
    return [*metrics.values()]
