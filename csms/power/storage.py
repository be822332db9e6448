"""The controller's SQL."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from csms.fleet.commands import Period, Schedule
from csms.power.facts import EvseFacts, SessionFacts, SiteFacts, StoredLimit
from csms.power.schedules import peak
from csms.power.wiring import Circuit
from csms.sessions.readings import SO_FAR_SQL, so_far
from csms.store.database import Connection, Db, Pool, Row


class LeaseLost(Exception):
    """Another controller has taken over the site."""


def _stays_sql(whose: str, count: int) -> str:
    return f"""array(select extract(epoch from past.ended_at - past.started_at)::float8 / 3600 from sessions past
                     where {whose} and past.ended_at is not null and past.flags = '{{}}'
                     order by past.id desc limit {count})"""


async def managed_sites(db: Db) -> dict[int, str]:
    rows = await db.fetch(
        """select s.id, s.name from sites s join circuits root on root.site_id = s.id and root.parent_id is null
           where root.limit_amps is not null and s.mode = 'manage'"""
    )
    return {row["id"]: row["name"] for row in rows}


async def take_lease(db: Db, site_id: int) -> int:
    lease: int = await db.fetchval("update sites set lease = nextval('leases') where id = $1 returning lease", site_id)
    return lease


async def load_site(pool: Pool, site_id: int) -> SiteFacts | None:
    async with pool.acquire() as db, db.transaction(isolation="repeatable_read", readonly=True):
        site = await db.fetchrow(
            f"select policy, voltage, phases, {_stays_sql('past.site_id = $1', 100)} as stays from sites where id = $1",
            site_id,
        )
        circuits = await db.fetch("select id, parent_id, limit_amps from circuits where site_id = $1", site_id)
        evses = await db.fetch(
            f"""select e.id, e.number, e.min_amps, e.max_amps, c.id as charger_id, c.ocpp_id, c.circuit_id,
                       c.wired_phases, c.state, c.online, c.adopted, c.connections, c.boots,
                       s.id as session_id, s.transaction_id, s.allowed, s.current_priority, s.unrestrained,
                       {SO_FAR_SQL}, {_stays_sql("past.driver_id = s.driver_id", 20)} as stays
                from circuits k join chargers c on c.circuit_id = k.id join evses e on e.charger_id = c.id
                left join sessions s on s.evse_id = e.id and s.occupies where k.site_id = $1 order by e.id""",
            site_id,
        )
    if site is None:
        return None
    return SiteFacts(
        site["policy"],
        site["voltage"],
        [Circuit(row["id"], row["parent_id"], tuple(row["limit_amps"])) for row in circuits],
        [_evse(row, site["phases"]) for row in evses],
        site["stays"],
    )


def _evse(row: Row, site_phases: int) -> EvseFacts:
    level = row["current_priority"]
    return EvseFacts(
        id=row["id"],
        number=row["number"],
        charger_id=row["charger_id"],
        charger=row["ocpp_id"],
        circuit_id=row["circuit_id"],
        phases=tuple(row["wired_phases"]) if site_phases == 3 else (1,),
        min_amps=row["min_amps"],
        max_amps=row["max_amps"],
        powered=row["state"] == "active",
        online=row["online"],
        adopted=row["adopted"],
        connections=row["connections"],
        boots=row["boots"],
        session=row["session_id"]
        and SessionFacts(
            id=row["session_id"],
            transaction_id=row["transaction_id"],
            allowed=row["allowed"],
            level=int(level) if level else None,
            started_at=row["started_at"],
            energy_wh=float(so_far(row).energy_wh),
            past_stays_hours=row["stays"],
            unrestrained=row["unrestrained"],
        ),
    )


async def load_limits(db: Db, evse_ids: list[int]) -> list[StoredLimit]:
    rows = await db.fetch(
        "select evse_id, purpose, session_id, boots, periods, state, reason from held_limits where evse_id = any($1)",
        evse_ids,
    )
    return [StoredLimit(*row)._replace(bound=_schedule(row["periods"])) for row in rows]


def _schedule(periods: list[dict[str, Any]]) -> Schedule:
    return tuple(Period(datetime.fromisoformat(period["start"]), period["amps"]) for period in periods)


async def hold_lease(db: Connection, site_id: int, lease: int) -> None:
    """No other controller can take over until this transaction ends, so it will find whatever we store."""
    if not await db.fetchval("select true from sites where id = $1 and lease = $2 for share", site_id, lease):
        raise LeaseLost


async def mark_adopted(db: Connection, site_id: int, charger_ids: list[int]) -> None:
    await db.execute(
        """update chargers set adopted = true
           where id = any($2) and circuit_id in (select id from circuits where site_id = $1)""",
        site_id,
        charger_ids,
    )


async def store_limits(db: Connection, site_id: int, version: tuple[int, int], limits: Sequence[StoredLimit]) -> None:
    """`version` is the lease and a count of writes, so that a write which timed out cannot land on a later one."""
    await db.execute(
        """insert into held_limits as held
               (evse_id, purpose, session_id, boots, periods, state, reason, lease, revision)
           select evse_id, purpose, session_id, new.boots, periods, new.state, reason, $2, $3
           from jsonb_to_recordset($4) as new (evse_id bigint, purpose text, session_id bigint, boots bigint,
                                               periods jsonb, state text, reason text)
           join evses e on e.id = evse_id join chargers c on c.id = e.charger_id
           join circuits k on k.id = c.circuit_id and k.site_id = $1
           on conflict (evse_id, purpose) do update
           set (session_id, boots, periods, state, reason, lease, revision) =
               (excluded.session_id, excluded.boots, excluded.periods, excluded.state, excluded.reason, $2, $3)
           where held.lease <> $2 or held.revision < $3""",
        site_id,
        *version,
        [{**limit._asdict(), "bound": None, "periods": [p._asdict() for p in limit.bound]} for limit in limits],
    )


async def record_pauses(db: Connection, limits: Sequence[StoredLimit], now: datetime) -> None:
    running = [limit for limit in limits if limit.session_id]
    paused = [limit for limit in running if peak(limit.bound, now) == 0]
    await db.execute(
        """with resumed as (update pauses set ended_at = $1 where session_id = any($2) and ended_at is null)
           insert into pauses (started_at, session_id, reason) select $1, * from unnest($3::bigint[], $4::text[])
           on conflict do nothing""",
        now,
        [limit.session_id for limit in running if peak(limit.bound, now) > 0],
        [limit.session_id for limit in paused],
        [limit.reason for limit in paused],
    )
