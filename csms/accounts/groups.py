"""Groups of drivers, which tariffs and bays can be given to."""

from collections.abc import Mapping, Sequence

from csms.common.errors import NotFound
from csms.db.pool import Db


async def set_groups(db: Db, groups_by_driver: Mapping[int, Sequence[str]]) -> None:
    """Replace the groups that each of these drivers is in. Groups that are new are added."""
    driver_ids = [driver_id for driver_id, groups in groups_by_driver.items() for _ in groups]
    names = [name for groups in groups_by_driver.values() for name in groups]
    await db.execute("delete from driver_group_members where driver_id = any($1)", [*groups_by_driver])
    add_groups = "insert into driver_groups (name) select unnest($1::text[]) on conflict do nothing"
    await db.execute(add_groups, [*dict.fromkeys(names)])
    add_members = """insert into driver_group_members (group_id, driver_id)
                     select g.id, given.driver_id from unnest($1::bigint[], $2::text[]) given (driver_id, name)
                     join driver_groups g on lower(g.name) = lower(given.name) on conflict do nothing"""
    await db.execute(add_members, driver_ids, names)


async def find_group(db: Db, name: str) -> int:
    """Return the database id of the group with this name, or raise `NotFound`."""
    group_id: int | None = await db.fetchval("select id from driver_groups where lower(name) = lower($1)", name)
    if group_id is None:
        raise NotFound("no-such-group", name=name)
    return group_id
