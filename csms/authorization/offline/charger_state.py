"""What is stored about a charger's local list, its cache and its switches for offline authorization."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from csms.authorization.authorization_cache import CACHE_ENTRIES_SQL, CacheEntry
from csms.authorization.offline.list_updates import LocalList
from csms.authorization.owners import Host, host_sql
from csms.authorization.tokens.formats import ID_FORMAT_JOIN_SQL, ID_FORMAT_SQL, IdFormat
from csms.common.messages import Message
from csms.db.pool import Db, Row
from csms.fleet.commands import Switch
from csms.fleet.fields.sites import SHARES_OFFLINE_SQL
from csms.fleet.public.sites import closed_to_sql

MUST_START_OFFLINE_SQL = f"""(
    exists (select from evses e join bays on evse_id = e.id where e.charger_id = c.id)
    or exists (select from circuits k join sites s on s.id = k.site_id where k.id = c.circuit_id and s.mode = 'manage'
               and (exists (select from managed_sites where id = s.id) and {SHARES_OFFLINE_SQL}
                    and coalesce(((c.learnt_habits || c.told_habits)->'keeps_profiles')::bool, not exists (
                        select from model_habits m where habit = 'keeps_profiles' and not value and m.model = c.model
                        and (m.vendor, m.firmware) is not distinct from (c.vendor, c.firmware)))
                    or exists (select from evses where charger_id = c.id and guaranteed_amps > 0))))"""
"""The condition that the charger `c` must start cars offline: in a bay, for offline sharing, or on a guarantee.

One that loses its limits in a reboot would start them at its rating, so it is left out of offline sharing.
"""
WITHDRAWAL_GRACE = timedelta(minutes=1)
"""A charger is withdrawn while it is still connected, and has so long to leave its site. Then it gets a list again."""
UNKNOWN_LIST = ""
"""The `list_wanted_digest` of a charger that may hold any list. No list has this digest, so it is sent a new one."""

SyncPart = Literal["list", "cache", "switches"]


@dataclass(slots=True)
class InstalledState:
    """What a charger holds, as far as we know. Each field is a column of `setups`."""

    list_version: int = 0
    list_digest: str | None = None  # None: we cannot tell
    list_wanted_digest: str | None = None  # of its last list, before any cut. None: it holds nothing of ours
    list_lacking_in: str | None = None  # the firmware with which it has said that it keeps no list
    switches: dict[Switch, bool] = field(default_factory=dict)
    cache_cleared: bool = False  # by us, so it holds nothing from a former server
    problems: dict[SyncPart, Message] = field(default_factory=dict)  # each completes "the charger ..."

    @property
    def problem(self) -> Message | None:
        """All its problems as one message, or None."""
        distinct = list(dict.fromkeys(self.problems[part] for part in sorted(self.problems)))
        return Message("offline-problems", problems=distinct) if distinct else None


class OfflineCharger(NamedTuple):
    """A charger, with all that its offline authorization depends on."""

    id: int
    ocpp_id: str
    online: bool
    site_id: int | None
    host: Host
    free: bool
    firmware: str  # with its vendor and model
    id_format: IdFormat
    keeps_list: bool  # it is meant to
    withdrawn: bool  # it is taken out of use, and must start no car
    withdrawn_until: datetime | None  # the end of the `WITHDRAWAL_GRACE`, while it is still at a site
    bay_groups: frozenset[int]
    only_bays: bool  # each of its EVSEs is a bay
    cache: list[CacheEntry]
    installed: InstalledState
    stored_problem: Message | None
    closed_to: Collection[int] = ()  # the peers whose guests charge only at public sites, if its site is none

    @property
    def lacks_list(self) -> bool:
        """Whether it has said, with its present firmware, that it keeps no local list."""
        return self.installed.list_lacking_in == self.firmware


_INSTALLED = [each.name for each in fields(InstalledState)]


async def load(db: Db, only: Collection[int] | None, now: datetime) -> list[OfflineCharger]:
    """Return the chargers with these ids, or with None all that are online."""
    query = f"""select c.id, c.ocpp_id, c.state, c.online, k.site_id, c.free, bay.groups, bay.everywhere, host.*,
                       concat_ws(' ', c.vendor, c.model, c.firmware) as firmware, {ID_FORMAT_SQL} as id_format,
                       c.keeps_local_list or {MUST_START_OFFLINE_SQL} as keeps_list, {CACHE_ENTRIES_SQL} as cache,
                       {closed_to_sql("k.site_id")} as closed_to,
                       u.withdrawn_at, u.offline_problem, {", ".join(f"u.{name}" for name in _INSTALLED)}
                from chargers c left join circuits k on k.id = c.circuit_id left join setups u on u.charger_id = c.id
                {ID_FORMAT_JOIN_SQL}, {host_sql("k.site_id")},
                lateral (select array_remove(array_agg(b.group_id), null) as groups,
                                bool_and(b.group_id is not null) as everywhere
                         from evses e left join bays b on b.evse_id = e.id where e.charger_id = c.id) bay
                where {"c.online" if only is None else "c.id = any($1)"}"""
    return [_from_row(row, now) for row in await db.fetch(query, *([] if only is None else [only]))]


def _from_row(row: Row, now: datetime) -> OfflineCharger:
    grace_ends = row["withdrawn_at"] and row["withdrawn_at"] + WITHDRAWAL_GRACE
    has_left = row["state"] == "retired" or bool(grace_ends and row["site_id"] is None)
    is_leaving = bool(grace_ends and now < grace_ends and not has_left)
    installed = InstalledState(**{name: row[name] for name in _INSTALLED if row[name] is not None})
    installed.problems = {part: Message.of(stored) for part, stored in installed.problems.items()}
    return OfflineCharger(
        **{name: row[name] for name in ("id", "ocpp_id", "online", "site_id", "free", "firmware", "id_format")},
        host=Host(row["host_id"], row["takes_guests"]),
        keeps_list=row["keeps_list"] and not (has_left or is_leaving),
        withdrawn=has_left or is_leaving,
        withdrawn_until=grace_ends if is_leaving else None,
        bay_groups=frozenset(row["groups"] or ()),
        only_bays=bool(row["everywhere"]),
        cache=[CacheEntry(*each) for each in row["cache"]],
        installed=installed,
        stored_problem=row["offline_problem"] and Message.of(row["offline_problem"]),
        closed_to=row["closed_to"],
    )


async def store(db: Db, chargers: Sequence[tuple[OfflineCharger, LocalList | None]]) -> list[None]:
    """Store what chargers hold, each with the list that it has just been sent, if any."""
    columns = ", ".join([*_INSTALLED, "offline_problem"])
    query = f"""with lists as (insert into local_lists (digest, entries)
                               select * from jsonb_each($2) order by 1 on conflict do nothing)
                insert into setups (charger_id, {columns})
                select charger_id, {columns} from jsonb_populate_recordset(null::setups, $1)
                where charger_id in (select id from chargers) order by charger_id
                on conflict (charger_id) do update set ({columns}) = (select {columns} from (select excluded.*) new)"""
    rows = [
        {"charger_id": charger.id, "offline_problem": charger.installed.problem}
        | {name: getattr(charger.installed, name) for name in _INSTALLED}
        for charger, _ in chargers
    ]
    lists = {sent for _, sent in chargers if sent is not None}
    await db.execute(query, rows, {sent.digest: sent.as_json() for sent in lists})
    return [None] * len(chargers)


async def load_lists(db: Db, digests: Sequence[str]) -> list[LocalList | None]:
    """Return the stored list with each digest, or None."""
    rows = await db.fetch("select digest, entries from local_lists where digest = any($1)", digests)
    return [*map({digest: LocalList.from_json(entries) for digest, entries in rows}.get, digests)]


async def delete_unused_lists(db: Db) -> None:
    """Delete the stored lists that no charger holds."""
    await db.execute("delete from local_lists where not exists (select from setups where list_digest = digest)")


async def mark_withdrawn(db: Db, charger_id: int, now: datetime) -> None:
    """Store that a charger is withdrawn. Its list and its switches count as unknown, since they need not be ours."""
    query = """insert into setups (charger_id, withdrawn_at, list_wanted_digest)
               select id, $2, $3 from chargers where id = $1
               on conflict (charger_id) do update set withdrawn_at = $2, list_wanted_digest = $3, switches = '{}'"""
    await db.execute(query, charger_id, now, UNKNOWN_LIST)
