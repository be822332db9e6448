"""Which tariff applies, and in which version. A change never reprices the past."""

from collections.abc import Iterable
from datetime import datetime

from csms.errors import NotFound
from csms.store.database import Db
from csms.tariffs.ocpi import Tariff


async def find_tariff(db: Db, name: str) -> int:
    tariff_id: int | None = await db.fetchval("select id from tariffs where lower(name) = lower($1)", name)
    if tariff_id is None:
        raise NotFound(f"there is no tariff {name}; see csms tariff list")
    return tariff_id


async def add_version(db: Db, tariff_id: int, tariff: Tariff, now: datetime) -> None:
    """The first version also covers all earlier times."""
    await db.execute(
        """insert into tariff_versions (tariff_id, valid_from, ocpi)
           select $1, case when count(*) = 0 then '-infinity' else $2::timestamptz end, $3
           from tariff_versions where tariff_id = $1""",
        tariff_id,
        now,
        tariff.as_json(),
    )


async def assign_to_site(db: Db, site_id: int, tariff_id: int | None, now: datetime) -> None:
    """The first assignment also covers all earlier times."""
    await db.execute(
        """insert into tariff_assignments (site_id, valid_from, tariff_id)
           select $1, case when count(*) = 0 then '-infinity' else $2::timestamptz end, $3
           from tariff_assignments where site_id = $1""",
        site_id,
        now,
        tariff_id,
    )


def assigned_sql(site_id: str, at: str) -> str:
    """A subquery for the key of a site's tariff at a time. The arguments are SQL expressions."""
    return f"""(select a.tariff_id from tariff_assignments a where a.site_id = {site_id} and a.valid_from <= {at}
                order by a.valid_from desc, a.id desc limit 1)"""


def version_sql(tariff_id: str, at: str) -> str:
    """A subquery for the key of a tariff's version at a time. The arguments are SQL expressions."""
    return f"""(select v.id from tariff_versions v where v.tariff_id = {tariff_id} and v.valid_from <= {at}
                order by v.valid_from desc, v.id desc limit 1)"""


def site_version_sql(site_id: str, at: str) -> str:
    return version_sql(assigned_sql(site_id, at), at)


async def tariff_at_site(db: Db, site_id: int | None, at: datetime) -> Tariff | None:
    ocpi = await db.fetchval(f"select ocpi from tariff_versions where id = {site_version_sql('$1', '$2')}", site_id, at)
    return Tariff.model_validate(ocpi) if ocpi else None


async def load_versions(db: Db, version_ids: Iterable[int | None]) -> dict[int, Tariff]:
    rows = await db.fetch("select id, ocpi from tariff_versions where id = any($1)", list(set(version_ids)))
    return {row["id"]: Tariff.model_validate(row["ocpi"]) for row in rows}
