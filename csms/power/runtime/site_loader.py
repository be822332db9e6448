"""Reads a site's `SiteConfig` from the database."""

import asyncio
import math
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

from csms.authorization.levels import is_emergency, paid_number
from csms.common.clock import Clock
from csms.common.messages import Message
from csms.common.weekly import split_window
from csms.db.pool import Connection, Db, Pool, Row
from csms.fleet.fields.sites import SHARES_OFFLINE_SQL
from csms.fleet.it_network import is_it_network
from csms.power.charging_needs import NEED_SQL, need_of
from csms.power.evse.measured_current import DC_EFFICIENCY
from csms.power.evse.zero_stops import SOON_SECONDS
from csms.power.model.circuits import CircuitConfig, MeterConfig, charger_cap_id
from csms.power.model.grid_cap import GridCap
from csms.power.model.site_config import ChargerConfig, EvseConfig, SessionInfo, SiteConfig
from csms.power.prediction.departure import OWN_STAYS, SITE_STAYS, PastStay
from csms.power.runtime.model_capabilities import ModelFindings, load_findings
from csms.sessions.energy.readings import SO_FAR_SQL, energy_so_far

_MAX_HISTORY_AGE = timedelta(minutes=10)
_MAX_STAYS = 20_000
_BATCH_SIZE = 25  # EVSEs, so that chargers are answered in between

_SITE = f"""select s.*, {SHARES_OFFLINE_SQL} as shares_offline,
                   s.charges_for_less and s.mode <> 'observe'
                       and exists (select from site_costs where site_id = s.id and currency is not null) as has_costs
            from sites s where id = $1"""
_CIRCUITS = """select k.*, m.circuit_id, building_worst_amps(m.worst_amps, k.limit_amps) as worst_amps, m.margin_amps,
                      m.stale_seconds, m.includes_cars, m.number
               from circuits k left join meters m on m.circuit_id = k.id where k.site_id = $1 order by k.id"""
_GRID_CAPS = """select kw, starts_at, ends_at from grid_caps where site_id = $1 and (ends_at is null or ends_at > $2)
                order by id"""
_EVSES = f"""
    select e.*, c.ocpp_id, c.circuit_id, c.state, c.online, c.adopted, c.connections, c.boots, c.control,
           c.shared_cap_amps, c.told_habits, c.learnt_habits, c.forgettings, u.offline_problem,
           c.vendor, c.model, c.firmware, c.retiring,
           c.state = 'active' or c.retiring and not exists (select from chargers new where new.id = c.replaced_by
                                                            and new.connections > 0) as powered,
           e.id in (select evse_id from bays where for_emergencies) as is_bay,
           case when s.id is null and c.online then
               (select case when allowed and energy_wh = 0 and ended_at < started_at + interval '{SOON_SECONDS} s'
                       then id end
                from sessions where charger_id = c.id and evse_id = e.id order by id desc limit 1)
           end as empty_session_id,
           count(*) over (partition by c.id) as evses,
           exists (select from repairs where charger_id = c.id and last_at > $2::timestamptz - interval '1 day'
                     and kind in ('clock-ahead', 'clock-behind', 'implausible-time', 'time-without-zone')
           ) as has_wrong_clock,
           c.error is not null or exists (select from connectors
                                          where evse_id = e.id and status in ('faulted', 'unavailable')) as faulted,
           s.id as session_id, s.transaction_id, s.allowed, s.current_priority, s.unrestrained,
           case when s.token_id is not null then s.driver_id end as driver_id,  -- visitors share a payer, not habits
           s.charges_now, s.peer_id is not null as is_guest,
           case when exists (select from site_costs where site_id = $1) then
               (select ocpi @? '$.elements[*].price_components[*] ? (@.type == "TIME")'
                from tariff_versions where id = s.tariff_version_id)
           end as pays_by_time,
           (select extract(epoch from sum(coalesce(p.ended_at, $2) - p.started_at))::float8 / 3600
            from pauses p where p.session_id = s.id) as paused_hours,
           (select started_at from pauses where session_id = s.id and ended_at is null) as paused_at,
           (select max(ended_at) from pauses where session_id = s.id) as resumed_at,
           (select soc_percent from (select soc_percent, at from readings where session_id = s.id order by at limit 5) r
            where soc_percent is not null order by at limit 1) as arrival_soc_percent,
           (select min(started_at) from preemptions where session_id = s.id and ended_at is null) as gave_way_at,
           (select feeder_id is not null from sites where id = $1)
               and not exists (select from feeder_starts where session_id = s.id and started) as held_by_feeder,
           {SO_FAR_SQL}, {NEED_SQL}
    from circuits k join chargers c on c.circuit_id = k.id join evses e on e.charger_id = c.id
    left join setups u on u.charger_id = c.id left join sessions s on s.evse_id = e.id and s.occupies
    where k.site_id = $1"""
# The charging sessions that took energy and have no review flag.
_STAYS = """select started_at, extract(epoch from ended_at - started_at)::float8 / 3600, energy_wh::float8
            from sessions where energy_wh > 0 and flags = '{}'"""
_EVSES_OF_SOME = f"{_EVSES} and c.id = any($3)"


class SiteLoader:
    """Loads one site. It remembers what it has read, so news of one charger costs the same on a site of any size."""

    def __init__(self, pool: Pool, clock: Clock, site_id: int) -> None:
        self._pool, self._clock, self._site_id = pool, clock, site_id
        self._site_history: Sequence[PastStay] = ()
        self._site_history_at: datetime | None = None
        self._histories: dict[tuple[int, int], Sequence[PastStay]] = {}  # by charging session and driver
        self._site_rows: tuple[Row, list[Row]] | None = None  # the site and circuits under which the EVSEs were read
        self._evses: list[EvseConfig] = []
        self._caps: dict[int, CircuitConfig] = {}  # by charger
        self._findings, self._grid_caps = ModelFindings([]), list[GridCap]()

    async def load(self, only: Collection[int] | None) -> SiteConfig | None:
        """Read the site, or return None if it or its limit is gone. With `only`, just those chargers are read again."""
        now = self._clock.now()
        async with self._pool.acquire() as db, db.transaction(isolation="repeatable_read", readonly=True):
            if (site := await db.fetchrow(_SITE, self._site_id)) is None:
                return None
            zone = ZoneInfo(site["timezone"])
            circuits = await db.fetch(_CIRCUITS, self._site_id)
            if any(circuit["limit_amps"] is None for circuit in circuits):
                return None
            if only is None or self._site_rows != (site, circuits):
                only, rows = None, await db.fetch(_EVSES, self._site_id, now)
                self._findings = await load_findings(db)
                self._grid_caps = [GridCap(*row) for row in await db.fetch(_GRID_CAPS, self._site_id, now)]
            else:
                rows = await db.fetch(_EVSES_OF_SOME, self._site_id, now, only)
            if self._site_history_at is None or abs(now - self._site_history_at) > _MAX_HISTORY_AGE:
                self._site_history = await _stays(db, "site_id", self._site_id, SITE_STAYS, zone)
                self._site_history_at = now
            for session_id, driver_id in ((row["session_id"], row["driver_id"]) for row in rows if row["driver_id"]):
                if (session_id, driver_id) not in self._histories:
                    self._histories[session_id, driver_id] = await _stays(db, "driver_id", driver_id, OWN_STAYS, zone)
        evses = []
        for count, row in enumerate(rows, start=1):
            evses.append(_evse(row, site, self._session(row, zone) if row["session_id"] else None, self._findings))
            if count % _BATCH_SIZE == 0:
                await asyncio.sleep(0)
        caps = _charger_caps(rows)
        if only is not None:
            evses += [evse for evse in self._evses if evse.charger.id not in only]
            caps |= {key: cap for key, cap in self._caps.items() if key not in only}
        self._site_rows, self._evses, self._caps = (site, circuits), sorted(evses, key=lambda evse: evse.id), caps
        running = {evse.session.id for evse in evses if evse.session}
        self._histories = {(key, driver): stays for (key, driver), stays in self._histories.items() if key in running}
        return SiteConfig(
            **_columns(site, "name", "policy", "voltage", "phases", "allowed_peak_amps"),
            circuits=[*map(_circuit, circuits), *(caps[key] for key in sorted(caps))],
            evses=self._evses,
            zone=zone,
            turn_seconds=site["turn_minutes"] * 60,
            offline_sharing=site["shares_offline"],
            charges_for_less=site["has_costs"],
            caps=self._grid_caps,
            history=self._site_history,
        )

    def _session(self, row: Row, zone: ZoneInfo) -> SessionInfo:
        level = row["current_priority"]
        return SessionInfo(
            **_columns(row, "transaction_id", "started_at", "allowed", "arrival_soc_percent"),
            **_columns(row, "paused_at", "resumed_at", "gave_way_at", "held_by_feeder", "charges_now", "is_guest"),
            pays_by_time=bool(row["pays_by_time"]),
            id=row["session_id"],
            level=int(level) if is_emergency(level) else None,
            paid_level=paid_number(level) if level and not is_emergency(level) else None,
            energy_wh=float(energy_so_far(row).energy_wh),
            read_at=row["outermost"][-1][0] if row["outermost"] else row["started_at"],
            paused_hours=row["paused_hours"] or 0,
            history=self._histories.get((row["session_id"], row["driver_id"]), ()),
            need=need_of(row, zone),
            need_stated_at=row["car_need"] and row["car_need"]["stated_at"],
            local_priority_active=row["unrestrained"],
        )


async def load_wiring(db: Db, site_id: int, now: datetime) -> SiteConfig:
    """Read a site's circuits and EVSEs without their cars, as a change that has not committed yet leaves them."""
    ((site,), circuits) = await db.fetch(_SITE, site_id), await db.fetch(_CIRCUITS, site_id)
    if any(circuit["limit_amps"] is None for circuit in circuits):
        return SiteConfig(site["name"])
    rows = await db.fetch(_EVSES, site_id, now)
    evses = [_evse(row, site, None, ModelFindings([])) for row in rows if row["state"] != "retired"]
    return SiteConfig(site["name"], [*map(_circuit, circuits), *_charger_caps(rows).values()], evses)


async def stays_since(db: Db, site_id: int, since: datetime, zone: tzinfo) -> list[PastStay]:
    """Read a site's charging sessions that have ended since some time, newest first."""
    query = f"""{_STAYS} and site_id = $1 and coalesce(ended_at, 'infinity') between $2 and '9999-01-01'
                order by id desc limit $3"""
    return _as_stays(await db.fetch(query, site_id, since, _MAX_STAYS), zone)


async def _stays(db: Connection, column: str, key: int, count: int, zone: ZoneInfo) -> list[PastStay]:
    """Read the latest charging sessions of a site or of a driver."""
    return _as_stays(await db.fetch(f"{_STAYS} and {column} = $1 order by id desc limit $2", key, count), zone)


def _as_stays(rows: list[Row], zone: tzinfo) -> list[PastStay]:
    return [PastStay(started_at.astimezone(zone), hours, energy_wh) for started_at, hours, energy_wh in rows]


def _columns(row: Row, *names: str) -> dict[str, Any]:
    """Return the columns that go unchanged into the fields of the same names."""
    return {name: row[name] for name in names}


async def load_circuits(db: Db, site_id: int) -> list[CircuitConfig]:
    """Read a site's circuits. A site with no limit has none."""
    rows = await db.fetch(_CIRCUITS, site_id)
    return [*map(_circuit, rows)] if all(row["limit_amps"] for row in rows) else []


def _circuit(row: Row) -> CircuitConfig:
    meter = MeterConfig(*(row[name] for name in MeterConfig._fields)) if row["circuit_id"] else None
    weekly = tuple((window, float(amps)) for window, amps in map(split_window, row["weekly_limits"]))
    name, limits = row["name"] or "", tuple(row["limit_amps"])
    return CircuitConfig(row["id"], row["parent_id"], limits, name, weekly, row["reserve_amps"], meter)


def _charger_caps(evse_rows: list[Row]) -> dict[int, CircuitConfig]:
    """Return the cap that each charger's EVSEs share, as a circuit."""
    capped = {row["charger_id"]: row for row in evse_rows if row["shared_cap_amps"]}
    return {
        key: CircuitConfig(charger_cap_id(key), row["circuit_id"], (row["shared_cap_amps"],) * 3, row["ocpp_id"])
        for key, row in capped.items()
    }


def _evse(row: Row, site: Row, session: SessionInfo | None, findings: ModelFindings) -> EvseConfig:
    """Return an EVSE with its charger. A DC charger's rating is turned into the amps that it takes from the supply."""
    on_it_network = is_it_network(site["phases"], site["voltage"])
    wired = None if on_it_network else row["wired_phases"]
    phases = (1,) if site["phases"] == 1 else tuple(wired or (1, 2, 3))
    max_amps = row["max_amps"]
    if row["max_power_w"]:
        max_amps = math.ceil(row["max_power_w"] / (site["voltage"] * len(phases) * DC_EFFICIENCY))
    if row["control"] == "none" and row["shared_cap_amps"]:  # it keeps to its cap by itself
        max_amps = min(max_amps, row["shared_cap_amps"] / row["evses"])
    charger = ChargerConfig(
        id=row["charger_id"],
        name=row["ocpp_id"],
        is_out_of_use=row["state"] in ("retired", "switched-off"),
        model_capabilities=findings.of_model(row),
        configured=row["told_habits"],
        detected=row["learnt_habits"],
        **_columns(row, "online", "connections", "boots", "control", "powered", "retiring", "has_wrong_clock"),
        profiles_cleared=row["adopted"],
        reset_count=row["forgettings"],
        offline_problem=row["offline_problem"] and Message.of(row["offline_problem"]),
    )
    return EvseConfig(
        **_columns(row, "id", "number", "is_bay", "empty_session_id"),
        charger=charger,
        circuit_id=charger_cap_id(row["charger_id"]) if row["shared_cap_amps"] else row["circuit_id"],
        session=session,
        phases=phases,
        phases_known=site["phases"] == 1 or wired is not None,
        on_it_network=on_it_network,
        is_dc=row["kind"] == "dc",
        is_one_of_several=row["evses"] > 1,
        max_amps=max_amps,
        **_columns(row, "reports_supply_phases", "min_amps", "guaranteed_amps", "faulted", "tripped"),
    )
