"""What users and API keys share: a role, and perhaps a limit to some sites."""

from typing import Literal

from csms.common.errors import Invalid, NotFound
from csms.db.pool import Db
from csms.operations.context import Context
from csms.operations.scope import SITE

StaffRole = Literal["admin", "operator", "finance", "viewer"]

ROLE_HELP = "Sets the role. A viewer reads, an operator runs chargers and cards, finance bills, and admin does all."
SITE_HELP = "Allow only these sites, and nothing that all sites share."
SITES_HELP = "The sites that it is limited to. It is null if every site is allowed."
SITE_NAMES_SQL = """case when site_ids is not null
                    then array(select s.name from sites s where s.id = any(site_ids) order by lower(s.name)) end"""


async def site_ids(db: Db, names: list[str] | None) -> list[int] | None:
    """Return the ids of the named sites. None stands for every site."""
    if names is None:
        return None
    if not names:  # a script's empty variable must not open every site
        raise Invalid("site-list-empty", field="site")
    found = {name: await db.fetchval(SITE.site_sql, name) for name in names}
    for name, site_id in found.items():
        if site_id is None:
            raise NotFound("no-such-site", name=name, field="site")
    return sorted(set(found.values()))


async def wanted_sites(ctx: Context, site: str | None) -> list[int] | None:
    """Return the ids of the sites to list: the one asked for, or else the caller's. None stands for every site."""
    return await site_ids(ctx.db, [site]) if site else ctx.site_ids
