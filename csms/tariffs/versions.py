"""Which tariff applies, and in which version. A change never reprices the past by itself."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any, Literal

from csms.common.errors import NotFound
from csms.db.pool import Db
from csms.tariffs.ocpi import Tariff

Subject = Literal["site_id", "evse_id", "group_id", "peer_id"]


async def find_tariff(db: Db, name: str) -> int:
    tariff_id: int | None = await db.fetchval("select id from tariffs where lower(name) = lower($1)", name)
    if tariff_id is None:
        raise NotFound(f"there is no tariff {name}; see csms tariff list")
    return tariff_id


async def add_version(
    db: Db, tariff_id: int, tariff: Tariff, terms: dict[str, Any] | None, since: datetime | None, now: datetime
) -> int:
    """Without a date, the first version also covers all earlier times."""
    version_id: int = await db.fetchval(
        """insert into tariff_versions (tariff_id, valid_from, created_at, valid_until, ocpi, terms)
           select $1, coalesce($2, case when count(*) = 0 then '-infinity' else $3::timestamptz end), $3, $4, $5, $6
           from tariff_versions where tariff_id = $1 returning id""",
        tariff_id,
        since or tariff.start_date_time,
        now,
        tariff.end_date_time,
        tariff.as_json(),
        terms,
    )
    return version_id


async def assign(
    db: Db, subject: Subject, key: int, tariff_id: int | None, now: datetime, since: datetime | None = None
) -> None:
    """Without a date, the first assignment also covers all earlier times."""
    await db.execute(
        f"""insert into tariff_assignments ({subject}, valid_from, created_at, tariff_id)
            select $1, coalesce($4, case when count(*) = 0 then '-infinity' else $2::timestamptz end), $2, $3
            from tariff_assignments where {subject} = $1""",
        key,
        now,
        tariff_id,
        since,
    )


async def assign_to_site(db: Db, site_id: int, tariff_id: int | None, now: datetime) -> None:
    await assign(db, "site_id", site_id, tariff_id, now)


def latest_first_sql(row: str) -> str:
    """One that is backdated outranks those it was made to mend, but not one that was then still to come."""
    return f"greatest({row}.valid_from, {row}.created_at) desc, {row}.id desc"


def assigned_sql(key: str, at: str, subject: Subject = "site_id") -> str:
    """A subquery for the key of a subject's tariff at a time. The first two arguments are SQL expressions."""
    return f"""(select ta.tariff_id from tariff_assignments ta where ta.{subject} = {key} and ta.valid_from <= {at}
                order by {latest_first_sql("ta")} limit 1)"""


def version_sql(tariff_id: str, at: str) -> str:
    """A subquery for the key of a tariff's version at a time. The arguments are SQL expressions."""
    return f"""(select case when tv.valid_until is null or {at} < tv.valid_until then tv.id end from tariff_versions tv
                where tv.tariff_id = {tariff_id} and tv.valid_from <= {at} order by {latest_first_sql("tv")} limit 1)"""


def groups_sql(driver_id: str) -> str:
    return f"array(select m.group_id from driver_group_members m where m.driver_id = {driver_id})"


def applying_sql(row: str, at: str, group_ids: str = "null::bigint[]") -> str:
    """A subquery for the version that applies to a row with a site_id, an evse_id, a driver_id and a peer_id.

    A peer's or a group's tariff outranks an EVSE's, which outranks a site's. Of several groups, the oldest counts.
    The groups are those that the driver is in now, unless `group_ids` gives others.
    """
    of_group = assigned_sql("gm.id", at, "group_id")
    return version_sql(
        f"""coalesce({assigned_sql(f"{row}.peer_id", at, "peer_id")},
                     (select {of_group} from unnest(coalesce({group_ids}, {groups_sql(f"{row}.driver_id")})) gm (id)
                      where {of_group} is not null order by gm.id limit 1),
                     {assigned_sql(f"{row}.evse_id", at, "evse_id")}, {assigned_sql(f"{row}.site_id", at)})""",
        at,
    )


async def tariff_at_charger(
    db: Db,
    charger_id: int,
    at: datetime,
    *,
    evse_number: int | None = None,
    driver_id: int | None = None,
    peer_id: int | None = None,
) -> Tariff | None:
    """As it will be billed, so without VAT for a peer under reverse charge. None also where its connectors differ."""
    rows = await db.fetch(
        f"""select distinct v.id, v.ocpi, (select reverse_charge from peers where id = $5)
            from (select k.site_id, e.id as evse_id, $4::bigint as driver_id, $5::bigint as peer_id
                  from evses e join chargers c on c.id = e.charger_id left join circuits k on k.id = c.circuit_id
                  where c.id = $1 and e.number = coalesce($3, e.number)) o
            left join tariff_versions v on v.id = {applying_sql("o", "$2")}""",
        charger_id,
        at,
        evse_number,
        driver_id,
        peer_id,
    )
    if len(rows) != 1 or rows[0]["id"] is None:
        return None
    tariff = Tariff.model_validate(rows[0]["ocpi"])
    return tariff.without_vat() if rows[0]["reverse_charge"] else tariff


async def load_versions(db: Db, version_ids: Iterable[int | None]) -> dict[int, Tariff]:
    rows = await db.fetch("select id, ocpi from tariff_versions where id = any($1)", list(set(version_ids)))
    return {row["id"]: Tariff.model_validate(row["ocpi"]) for row in rows}
