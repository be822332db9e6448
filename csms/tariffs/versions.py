"""Stores the versions and assignments of tariffs, and finds the one that applies. A change never reprices the past.

Both are only ever added, each with the time from which it holds. The functions named `*_sql` take SQL expressions.
"""

from collections.abc import Iterable
from datetime import datetime
from typing import Any, Literal

from csms.bus import Topic
from csms.common.errors import NotFound
from csms.db.pool import Db
from csms.tariffs.ocpi import Tariff

Subject = Literal["site_id", "evse_id", "group_id", "peer_id"]  # what a tariff can be assigned to
Standing = Literal["current", "later", "past"]  # of a version or an assignment; one that was corrected is past

# For an amount of 0, where there is no tariff to name a currency.
USUAL_CURRENCY_SQL = "coalesce((select ocpi->>'currency' from tariff_versions order by id desc limit 1), 'EUR')"
PRICES_CHANGED = Topic[None]("prices.changed")  # a tariff, or who has which, has changed


async def find_tariff(db: Db, name: str) -> int:
    """Return the id of the tariff with this name, or raise `NotFound`."""
    query = "select id from tariffs where lower(name) = lower($1) order by owner_id desc"  # an owner's own first
    tariff_id: int | None = await db.fetchval(query, name)
    if tariff_id is None:
        raise NotFound("no-such-tariff", name=name)
    return tariff_id


async def add_version(
    db: Db, tariff_id: int, tariff: Tariff, terms: dict[str, Any] | None, since: datetime | None, now: datetime
) -> int:
    """Store a new version and return its id. Without a date, the first version also covers all earlier times.

    `terms` are the flags that it was made from, if it did not come from a file.
    """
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
    """Give a tariff, or none, to a site, EVSE, group or peer. Without a date, its first also covers earlier times."""
    query = f"""insert into tariff_assignments ({subject}, valid_from, created_at, tariff_id)
                select $1, coalesce($4, case when count(*) = 0 then '-infinity' else $2::timestamptz end), $2, $3
                from tariff_assignments where {subject} = $1"""
    await db.execute(query, key, now, tariff_id, since)


async def assign_to_site(db: Db, site_id: int, tariff_id: int | None, now: datetime) -> None:
    """Give a tariff, or none, to a site from now on."""
    await assign(db, "site_id", site_id, tariff_id, now)


def latest_first_sql(row: str) -> str:
    """Return the SQL order of versions or assignments in which the first that has begun applies.

    One that is backdated outranks those that it was made to correct, but not one that was then still to come.
    """
    return f"greatest({row}.valid_from, {row}.created_at) desc, {row}.id desc"


def standing_sql(row: str, now: str, applying_id: str) -> str:
    """Return the `Standing` of a version or an assignment. `applying_id` is SQL for the one that applies at `{at}`."""
    at = f"greatest({row}.valid_from, {now})"
    return f"""case when {row}.id is distinct from {applying_id.format(at=at)} then 'past'
                    when {row}.valid_from > {now} then 'later' else 'current' end"""


def assigned_sql(key: str, at: str, subject: Subject = "site_id", column: str = "tariff_id") -> str:
    """Return a subquery for the id of the tariff that a site, EVSE, group or peer has at a time.

    `column` chooses another column of that assignment.
    """
    return f"""(select ta.{column} from tariff_assignments ta where ta.{subject} = {key} and ta.valid_from <= {at}
                order by {latest_first_sql("ta")} limit 1)"""


def version_sql(tariff_id: str, at: str) -> str:
    """Return a subquery for the id of the version that a tariff has at a time."""
    return f"""(select case when tv.valid_until is null or {at} < tv.valid_until then tv.id end from tariff_versions tv
                where tv.tariff_id = {tariff_id} and tv.valid_from <= {at} order by {latest_first_sql("tv")} limit 1)"""


def groups_sql(driver_id: str) -> str:
    """Return a subquery for the ids of a driver's groups."""
    return f"array(select m.group_id from driver_group_members m where m.driver_id = {driver_id})"


def applying_sql(row: str, at: str, group_ids: str = "null::bigint[]") -> str:
    """Return a subquery for the version that applies to a row with a site_id, evse_id, driver_id and peer_id.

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


def agreed_sql(session: str) -> str:
    """Return a subquery for the version that a session's payer agreed to before the start, as a visitor does."""
    return f"""(select tariff_version_id from authorizations
                where id = {session}.authorization_id and driver_id = {session}.driver_id)"""


async def tariff_at_charger(
    db: Db,
    charger_id: int,
    at: datetime,
    *,
    evse_number: int | None = None,
    driver_id: int | None = None,
    peer_id: int | None = None,
) -> Tariff | None:
    """Return the tariff that a driver or a peer would be billed by. None also means that the connectors differ.

    For a peer under reverse charge it has no VAT.
    """
    query = f"""select distinct v.id, v.ocpi, (select reverse_charge from peers where id = $5)
                from (select k.site_id, e.id as evse_id, $4::bigint as driver_id, $5::bigint as peer_id
                      from evses e join chargers c on c.id = e.charger_id left join circuits k on k.id = c.circuit_id
                      where c.id = $1 and e.number = coalesce($3, e.number)) o
                left join tariff_versions v on v.id = {applying_sql("o", "$2")}"""
    rows = await db.fetch(query, charger_id, at, evse_number, driver_id, peer_id)
    if len(rows) != 1 or rows[0]["id"] is None:
        return None
    tariff = Tariff.model_validate(rows[0]["ocpi"])
    return tariff.without_vat() if rows[0]["reverse_charge"] else tariff


async def load_versions(db: Db, version_ids: Iterable[int | None]) -> dict[int, Tariff]:
    """Return the tariff of each version, by the version's id."""
    rows = await db.fetch("select id, ocpi from tariff_versions where id = any($1)", list(set(version_ids)))
    return {row["id"]: Tariff.model_validate(row["ocpi"]) for row in rows}
