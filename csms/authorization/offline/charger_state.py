"""What is stored about a charger's list, its cache and the switches of its offline authorization."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from csms.authorization.charger_caches import CACHE_ENTRIES_SQL, CacheEntry
from csms.authorization.offline.list_updates import LocalList
from csms.authorization.tokens.formats import ID_FORMAT_JOIN_SQL, ID_FORMAT_SQL, IdFormat
from csms.db.pool import Db, Row
from csms.fleet.commands import IdToken, ListEntry, Switch
from csms.fleet.fields.sites import SHARES_OFFLINE_SQL

# The charger `c` has to start cars with no server: in a bay, for offline sharing, or on a guaranteed current.
# One that loses its limits in a reboot would start them at its rating, so it is left out of offline sharing.
STANDS_ALONE_SQL = f"""(
    exists (select from evses e join bays on evse_id = e.id where e.charger_id = c.id)
    or exists (select from circuits k join sites s on s.id = k.site_id
               join circuits root on root.site_id = s.id and root.parent_id is null
               where k.id = c.circuit_id and s.mode = 'manage'
                 and (root.limit_amps is not null and {SHARES_OFFLINE_SQL}
                      and coalesce(((c.learnt_habits || c.told_habits)->'keeps_profiles')::bool, not exists (
                          select from model_habits m where habit = 'keeps_profiles' and not value and m.model = c.model
                          and (m.vendor, m.firmware) is not distinct from (c.vendor, c.firmware)))
                      or exists (select from evses where charger_id = c.id and guaranteed_amps > 0)))
)"""

# A charger is withdrawn while it is still connected, so it may be a moment before it leaves its site.
LEAVES_WITHIN = timedelta(minutes=1)

SyncPart = Literal["list", "cache", "switches"]


@dataclass(slots=True)
class InstalledState:
    """The columns of `setups` that say what it holds."""

    list_version: int
    list_digest: str | None  # None: we cannot tell
    list_wanted_digest: str | None  # of what it was last given, before any cut. None: it holds nothing of ours
    list_lacking_in: str | None
    switches: dict[Switch, bool]
    cache_cleared: bool
    problems: dict[SyncPart, str]  # each completes "the charger ..."

    @property
    def problem(self) -> str | None:
        return ", and ".join(dict.fromkeys(text for _, text in sorted(self.problems.items()))) or None


class OfflineCharger(NamedTuple):
    id: int
    ocpp_id: str
    online: bool
    site_id: int | None
    free: bool
    firmware: str
    keeps_list: bool
    withdrawn: bool
    leaves_by: datetime | None  # it is withdrawn, but that ends then if it is still at a site
    bay_groups: frozenset[int]
    only_bays: bool
    style: IdFormat
    acceptances: list[CacheEntry]
    held: InstalledState
    stored_problem: str | None

    @property
    def lacks_list(self) -> bool:
        return self.held.list_lacking_in == self.firmware


_HELD = [field.name for field in fields(InstalledState)]


async def load(db: Db, only: Collection[int] | None, now: datetime) -> list[OfflineCharger]:
    """By default, of all that are online."""
    rows = await db.fetch(
        f"""select c.id, c.ocpp_id, c.state, c.online, k.site_id, c.free,
                   concat_ws(' ', c.vendor, c.model, c.firmware) as firmware,
                   c.keeps_local_list or {STANDS_ALONE_SQL} as keeps_list, {ID_FORMAT_SQL} as style,
                   bay.groups, bay.everywhere, {CACHE_ENTRIES_SQL} as acceptances,
                   u.withdrawn_at, u.offline_problem, {", ".join(f"u.{name}" for name in _HELD)}
            from chargers c left join circuits k on k.id = c.circuit_id left join setups u on u.charger_id = c.id
            {ID_FORMAT_JOIN_SQL},
            lateral (select array_remove(array_agg(b.group_id), null) as groups,
                            bool_and(b.group_id is not null) as everywhere
                     from evses e left join bays b on b.evse_id = e.id where e.charger_id = c.id) bay
            where {"c.online" if only is None else "c.id = any($1)"}""",
        *([] if only is None else [only]),
    )
    return [_facts(row, now) for row in rows]


def _facts(row: Row, now: datetime) -> OfflineCharger:
    leaves_by = row["withdrawn_at"] and row["withdrawn_at"] + LEAVES_WITHIN
    has_left = row["state"] == "retired" or bool(leaves_by and row["site_id"] is None)
    leaves_by = leaves_by if leaves_by and now < leaves_by and not has_left else None
    withdrawn, is_new = has_left or leaves_by is not None, row["list_version"] is None
    return OfflineCharger(
        id=row["id"],
        ocpp_id=row["ocpp_id"],
        online=row["online"],
        site_id=row["site_id"],
        free=row["free"],
        firmware=row["firmware"],
        keeps_list=row["keeps_list"] and not withdrawn,
        withdrawn=withdrawn,
        leaves_by=leaves_by,
        bay_groups=frozenset(row["groups"] or ()),
        only_bays=bool(row["everywhere"]),
        style=row["style"],
        acceptances=[CacheEntry(*each) for each in row["acceptances"]],
        held=InstalledState(0, None, None, None, {}, False, {})
        if is_new
        else InstalledState(*(row[name] for name in _HELD)),
        stored_problem=row["offline_problem"],
    )


async def store(db: Db, chargers: Sequence[tuple[OfflineCharger, LocalList | None]]) -> list[None]:
    """Each with the list that it has just been given, if any."""
    columns = ", ".join([*_HELD, "offline_problem"])
    await db.execute(
        f"""with lists as (insert into local_lists select * from jsonb_each($2) order by 1 on conflict do nothing)
            insert into setups (charger_id, {columns})
            select charger_id, {columns} from jsonb_populate_recordset(null::setups, $1)
            where charger_id in (select id from chargers) order by charger_id
            on conflict (charger_id) do update set ({columns}) = (select {columns} from (select excluded.*) new)""",
        [
            {"charger_id": charger.id, "offline_problem": charger.held.problem}
            | {name: getattr(charger.held, name) for name in _HELD}
            for charger, _ in chargers
        ],
        {given.digest: given.as_json() for given in {given for _, given in chargers} if given is not None},
    )
    return [None] * len(chargers)


async def load_lists(db: Db, digests: Sequence[str]) -> list[LocalList | None]:
    found = {
        digest: LocalList(
            ListEntry(IdToken(uid, id_type), True, parent, until and datetime.fromisoformat(until))
            for uid, id_type, parent, until in entries
        )
        for digest, entries in await db.fetch("select * from local_lists where digest = any($1)", digests)
    }
    return [found.get(digest) for digest in digests]


async def forget_unheld_lists(db: Db) -> None:
    await db.execute("delete from local_lists where not exists (select from setups where list_digest = digest)")


async def mark_withdrawn(db: Db, charger_id: int, now: datetime) -> None:
    """Its list and its switches count as unknown, since they need not be ours."""
    await db.execute(
        """insert into setups (charger_id, withdrawn_at, list_wanted_digest)
           select id, $2, '' from chargers where id = $1
           on conflict (charger_id) do update set withdrawn_at = $2, list_wanted_digest = '', switches = '{}'""",
        charger_id,
        now,
    )
