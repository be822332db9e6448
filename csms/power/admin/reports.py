"""`csms site fairness` and `csms site demand`, from what was recorded."""

import math
from collections import defaultdict
from datetime import datetime, timedelta

import numpy as np
from pydantic import Field

from csms.common.messages import Message
from csms.common.quarters import QUARTER_SECONDS, QUARTERS_PER_HOUR, QuarterSeries, quarter_of, quarter_start
from csms.fleet.fields.sites import OneSite
from csms.fleet.lookup import find_place
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Number, Worded
from csms.operations.scope import SITE, SiteScoped
from csms.power.admin.period import ReportPeriod
from csms.power.energy_history.site_energy import metered_energy
from csms.power.model.circuits import circuit_label
from csms.power.policies.fairness_index import SessionShare, alpha, beta
from csms.power.runtime.history import PAUSED_SECONDS_SQL
from csms.sessions.energy.readings import RATED_WATTS_SQL

_WINDOW_MINUTES = 15
_MINUTE = timedelta(minutes=1)
_SCOPE = SiteScoped(name=SITE)


def energy_by_minute_sql(key: str) -> str:
    """Return a query for (key, minute, Wh), where the key is an expression over a session `s` and its charger `c`.

    It takes the site, the start, the end and the number of minutes. Between two readings the power counts as even.
    """
    return f"""
    with stays as materialized (
        select s.id, {key} as key, s.started_at, s.meter_start_wh, s.ended_at, s.meter_stop_wh,
               {RATED_WATTS_SQL} as watts
        from sessions s join chargers c on c.id = s.charger_id
        where s.site_id = $1 and s.started_at < $3 and coalesce(s.ended_at, 'infinity') > $2),
    points as (
        select id, key, watts, extract(epoch from p.at - $2)::float8 / 60 as minute, p.wh
        from stays s, lateral (select s.started_at, s.meter_start_wh::float8
                               union all select s.ended_at, s.meter_stop_wh::float8
                               union all select at, energy_wh from readings where session_id = s.id) p (at, wh)
        where p.at is not null and p.wh is not null),
    spans as (
        select key, watts, lag(minute) over w as start, minute as stop, wh - lag(wh) over w as wh
        from points window w as (partition by id order by minute, wh))
    select key, m, sum(wh * (least(stop, m + 1) - greatest(start, m)) / (stop - start))
    from spans, generate_series(greatest(floor(start), 0)::int, least(ceil(stop), $4)::int - 1) m
    where stop > start and wh > 0 and wh <= 2 * watts * (stop - start) / 60 + 100  -- more is a fault of the meter
    group by key, m"""


class SitePeriod(OneSite, ReportPeriod):
    """Names a site and a period."""


class Fairness(Output):
    """How fairly a site shared its current, by the two indexes of WINSmartEV."""

    site: str
    since: datetime
    until: datetime
    sessions: int = Field(description="How many ended in the period, without emergency vehicles and flagged ones.")
    alpha: Number | None = Field(description="It is 1 if all drivers had current for the same part of their stays.")
    beta: Number | None = Field(description="It is 1 if all drivers got the same mean current over their stays.")


class SiteDemand(Output):
    """The energy and the highest power of the cars on one circuit. The supply's row also has the whole connection."""

    circuit: Worded
    energy_kwh: Number
    average_kw: Number = Field(description="The average power in the last 15 minutes of the period.")
    highest_average_kw: Number = Field(description="The highest average power in any 15 minutes.")
    highest_average_from: datetime | None
    peak_kw: Number = Field(description="The highest average power in any one minute.")
    peak_at: datetime | None
    grid_kwh: Number | None = Field(None, description="What the whole connection took, by the building's meter.")
    export_kwh: Number | None = None
    grid_peak_kw: Number | None = Field(None, description="Its highest average power in a quarter hour of the clock.")
    grid_peak_from: datetime | None = None
    unmetered_hours: Number | None = Field(None, description="For how long the meter's readings are missing.")


@operation("site fairness", "GET /sites/{name}/fairness", Role.VIEWER, example="yard --from 2027-01-01", scope=_SCOPE)
async def show_fairness(ctx: Context, query: SitePeriod) -> Fairness:
    """Show how fairly a site has shared its current, where 1 is fairest. By default, it covers the last 30 days."""
    place = await find_place(ctx.db, query.name)
    since, until = await query.bounds(ctx, default_days=30, max_days=366)
    select = """select s.name, s.voltage * s.phases, k.limit_amps[1]
                from circuits k join sites s on s.id = site_id where k.id = $1"""
    ((name, volts, limit_amps),) = await ctx.db.fetch(select, place.circuit_id)
    select = f"""select extract(epoch from ended_at - started_at)::float8 / 3600, energy_wh::float8,
                        coalesce({PAUSED_SECONDS_SQL} / 3600, 0),
                        coalesce((select id::text from drivers where id = s.driver_id and kind = 'driver'),
                                 peer_id || '*' || lower(userid))
                 from sessions s where site_id = $1 and ended_at between $2 and $3 and ended_at > started_at
                   and energy_wh is not null and flags = '{{}}' and not is_emergency(priority)"""
    rows = await ctx.db.fetch(select, place.site_id, since, until)
    served = [SessionShare(hours, max(0, hours - paused), wh / volts, driver) for hours, wh, paused, driver in rows]
    a, b = (index and round(index, 4) for index in (alpha(served), beta(served, limit_amps or 0)))
    return Fairness(site=name, since=since, until=until, sessions=len(served), alpha=a, beta=b)


@operation(
    "site demand",
    "GET /sites/{name}/demand",
    Role.VIEWER,
    example="yard --from 2027-01-01 --to 2027-01-31",
    scope=_SCOPE,
)
async def show_demand(ctx: Context, query: SitePeriod) -> list[SiteDemand]:
    """Show the peak power of the cars on each circuit, and of the whole connection. By default, of the last day."""
    site_id = (await find_place(ctx.db, query.name)).site_id
    since, until = await query.bounds(ctx, default_days=1, max_days=31)
    until = min(until, ctx.now)
    minutes = max(1, round((until - since) / _MINUTE))
    since = until - minutes * _MINUTE
    circuits = await ctx.db.fetch("select id, parent_id, name from circuits where site_id = $1 order by id", site_id)
    parents = {row["id"]: row["parent_id"] for row in circuits}
    energies: dict[int, list[float]] = defaultdict(lambda: [0.0] * minutes)
    select = energy_by_minute_sql("c.circuit_id")
    for circuit_id, minute, wh in await ctx.db.fetch(select, site_id, since, until, minutes):
        circuit_id = circuit_id if circuit_id in parents else circuits[0]["id"]  # the charger has moved away
        while circuit_id:
            energies[circuit_id][minute] += wh
            circuit_id = parents[circuit_id]
    supply, *others = (_demand(circuit_label(row["name"]), energies[row["id"]], since) for row in circuits)
    first = math.ceil(since.timestamp() / QUARTER_SECONDS)
    energy = await metered_energy(ctx.db, site_id, first, quarter_of(until))
    if energy and energy.is_metered:
        supply = supply.model_copy(update=_connection(energy.grid_kw))
    return [supply, *others]


def _connection(grid_kw: QuarterSeries) -> dict[str, object]:
    imported, exported = np.fmax(grid_kw.values, 0), np.fmax(-grid_kw.values, 0)
    return {
        "grid_kwh": round(float(imported.sum()) / QUARTERS_PER_HOUR, 3),
        "export_kwh": round(float(exported.sum()) / QUARTERS_PER_HOUR, 3),
        "grid_peak_kw": round(float(imported.max()), 2),
        "grid_peak_from": quarter_start(grid_kw.first + int(imported.argmax())) if imported.any() else None,
        "unmetered_hours": int(np.isnan(grid_kw.values).sum()) / QUARTERS_PER_HOUR,
    }


def _demand(circuit: Message | str, minutes_wh: list[float], since: datetime) -> SiteDemand:
    windows, total = [], 0.0
    for minute, wh in enumerate(minutes_wh):
        total += wh - (minutes_wh[minute - _WINDOW_MINUTES] if minute >= _WINDOW_MINUTES else 0)
        windows.append(max(0.0, round(total * 60 / _WINDOW_MINUTES / 1000, 2)))
    powers = [round(wh * 60 / 1000, 2) for wh in minutes_wh]
    highest, peak = max(windows), max(powers)
    return SiteDemand(
        circuit=circuit,
        energy_kwh=round(sum(minutes_wh) / 1000, 3),
        average_kw=windows[-1],
        highest_average_kw=highest,
        highest_average_from=since + (windows.index(highest) + 1 - _WINDOW_MINUTES) * _MINUTE if highest else None,
        peak_kw=peak,
        peak_at=since + powers.index(peak) * _MINUTE if peak else None,
    )
