"""Groups of drivers, which tariffs and bays can be given to."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from csms.common.errors import NotFound
from csms.db.pool import Db


async def set_groups(db: Db, groups_by_driver: Mapping[int, Sequence[str]], now: datetime) -> None:
    """Replace the groups that each of these drivers is in, and record since when. Groups that are new are added."""
    driver_ids = [driver_id for driver_id, groups in groups_by_driver.items() for _ in groups]
    names = [name for groups in groups_by_driver.values() for name in groups]
    add_groups = "insert into driver_groups (name) select unnest($1::text[]) on conflict do nothing"
    await db.execute(add_groups, [*dict.fromkeys(names)])
    await db.execute(
        """with wanted as (select g.id, given.driver_id from unnest($1::bigint[], $2::text[]) given (driver_id, name)
                           join driver_groups g on lower(g.name) = lower(given.name)),
           gone as (delete from driver_group_members m where driver_id = any($3)
                    and not exists (select from wanted where (id, driver_id) = (m.group_id, m.driver_id)) returning *),
           recorded as (insert into former_group_members (group_id, driver_id, joined_at, left_at)
                        select group_id, driver_id, joined_at, $4 from gone)
           insert into driver_group_members (group_id, driver_id, joined_at)
           select id, driver_id, $4 from wanted on conflict do nothing""",
        driver_ids,
        names,
        [*groups_by_driver],
        now,
    )


async def find_group(db: Db, name: str) -> int:
    """Return the database id of the group with this name, or raise `NotFound`."""
    group_id: int | None = await db.fetchval("select id from driver_groups where lower(name) = lower($1)", name)
    if group_id is None:
        raise NotFound("no-such-group", name=name)
    return group_id
