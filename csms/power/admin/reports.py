"""`csms site fairness` and `csms site demand`, from what was recorded."""

from collections import defaultdict
from datetime import datetime, timedelta

from pydantic import Field

from csms.fleet.fields.sites import OneSite
from csms.fleet.lookup import find_place
from csms.operations.context import Context
from csms.operations.declare import Output, operation
from csms.operations.fields import Number
from csms.operations.principal import Role
from csms.operations.scope import SITE, SiteScoped
from csms.power.admin.period import ReportPeriod
from csms.power.policies.fairness_index import SessionShare, alpha, beta
from csms.sessions.energy.readings import RATED_WATTS_SQL

_WINDOW_MINUTES = 15
_MINUTE = timedelta(minutes=1)


def minutes_sql(part: str) -> str:
    """The energy of each minute, by an expression over the charging session `s` and its charger `c`.

    Between two readings the power is taken as even.
    """
    return f"""
    with stays as materialized (
        select s.id, {part} as part, s.started_at, s.meter_start_wh, s.ended_at, s.meter_stop_wh,
               {RATED_WATTS_SQL} as watts
        from sessions s join chargers c on c.id = s.charger_id
        where s.site_id = $1 and s.started_at < $3 and coalesce(s.ended_at, 'infinity') > $2),
    points as (
        select id, part, watts, extract(epoch from p.at - $2)::float8 / 60 as minute, p.wh
        from stays s, lateral (select s.started_at, s.meter_start_wh::float8
                               union all select s.ended_at, s.meter_stop_wh::float8
                               union all select at, energy_wh from readings where session_id = s.id) p (at, wh)
        where p.at is not null and p.wh is not null),
    spans as (
        select part, watts, lag(minute) over w as start, minute as stop, wh - lag(wh) over w as wh
        from points window w as (partition by id order by minute, wh))
    select part, m, sum(wh * (least(stop, m + 1) - greatest(start, m)) / (stop - start))
    from spans, generate_series(greatest(floor(start), 0)::int, least(ceil(stop), $4)::int - 1) m
    where stop > start and wh > 0 and wh <= 2 * watts * (stop - start) / 60 + 100  -- more is a fault of the meter
    group by part, m"""


class SitePeriod(OneSite, ReportPeriod):
    pass


class Fairness(Output):
    site: str
    since: datetime
    until: datetime
    sessions: int = Field(description="Those that ended in the period, without emergency vehicles and flagged ones.")
    alpha: Number | None = Field(description="1 where all drivers have current for the same part of their stays.")
    beta: Number | None = Field(description="1 where all drivers get the same mean current over their stays.")


class SiteDemand(Output):
    circuit: str
    energy_kwh: Number
    average_kw: Number = Field(description="Over the last 15 minutes of the period.")
    highest_average_kw: Number = Field(description="Over any 15 minutes, rolling by the minute.")
    highest_average_from: datetime | None
    peak_kw: Number = Field(description="Over any one minute.")
    peak_at: datetime | None


@operation(
    "site fairness",
    "GET /sites/{name}/fairness",
    Role.VIEWER,
    example="yard --from 2027-01-01",
    scope=SiteScoped(name=SITE),
)
async def fairness(ctx: Context, query: SitePeriod) -> Fairness:
    """Show the fairness indexes of WINSmartEV. By default for the last 30 days."""
    place = await find_place(ctx.db, query.name)
    since, until = await query.bounds(ctx, usual_days=30, most_days=366)
    ((name, volts, limit_amps),) = await ctx.db.fetch(
        """select s.name, s.voltage * s.phases, k.limit_amps[1]
           from circuits k join sites s on s.id = site_id where k.id = $1""",
        place.circuit_id,
    )
    rows = await ctx.db.fetch(
        """select extract(epoch from ended_at - started_at)::float8 / 3600, energy_wh::float8,
                  (select extract(epoch from sum(least(p.ended_at, s.ended_at) - p.started_at))::float8 / 3600
                   from pauses p where session_id = s.id and p.started_at < s.ended_at),
                  coalesce(driver_id::text, peer_id || '*' || lower(userid))
           from sessions s where site_id = $1 and ended_at between $2 and $3 and ended_at > started_at
             and energy_wh is not null and flags = '{}' and coalesce(priority, '6') >= '6'""",
        place.site_id,
        since,
        until,
    )
    served = [
        SessionShare(hours, max(0, hours - (paused or 0)), wh / volts, driver) for hours, wh, paused, driver in rows
    ]
    a, b = (index and round(index, 4) for index in (alpha(served), beta(served, limit_amps or 0)))
    return Fairness(site=name, since=since, until=until, sessions=len(served), alpha=a, beta=b)


@operation(
    "site demand",
    "GET /sites/{name}/demand",
    Role.VIEWER,
    example="yard --from 2027-01-01 --to 2027-01-31",
    scope=SiteScoped(name=SITE),
)
async def demand(ctx: Context, query: SitePeriod) -> list[SiteDemand]:
    """Show the cars' 15-minute average and peak power on each circuit. By default for the last day."""
    site_id = (await find_place(ctx.db, query.name)).site_id
    since, until = await query.bounds(ctx, usual_days=1, most_days=31)
    until = min(until, ctx.now)
    minutes = max(1, round((until - since) / _MINUTE))
    since = until - minutes * _MINUTE
    circuits = await ctx.db.fetch("select id, parent_id, name from circuits where site_id = $1 order by id", site_id)
    parents = {row["id"]: row["parent_id"] for row in circuits}
    energies: dict[int, list[float]] = defaultdict(lambda: [0.0] * minutes)
    for circuit_id, minute, wh in await ctx.db.fetch(minutes_sql("c.circuit_id"), site_id, since, until, minutes):
        circuit_id = circuit_id if circuit_id in parents else circuits[0]["id"]  # the charger has moved away
        while circuit_id:
            energies[circuit_id][minute] += wh
            circuit_id = parents[circuit_id]
    return [_demand(row["name"] or "the supply", energies[row["id"]], since) for row in circuits]


def _demand(circuit: str, minutes_wh: list[float], since: datetime) -> SiteDemand:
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
