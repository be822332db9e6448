"""Charging sessions as people and scripts see them."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from csms.operations.declare import Output
from csms.operations.fields import Money, Number
from csms.sessions.readings import SO_FAR_SQL, so_far
from csms.store.database import Db, Row
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing import price
from csms.tariffs.versions import load_versions


class SessionView(Output):
    id: int
    site: str | None
    charger: str
    connector: int | None
    token: str | None = Field(description="For a Service token, the id inside it.")
    driver: str | None
    provider: str | None = Field(description="A guest's home provider.")
    priority: str | None = Field(description="The level now; once it has ended, the level at its start.")
    state: Literal["active", "ended"]
    started_at: datetime
    ended_at: datetime | None
    energy_wh: Number
    cost: Money | None = Field(description="With VAT; null without a tariff.")
    currency: str | None
    flags: list[str] = Field(description="What a person should review. A flagged charging session is not billed.")
    signed_values: list[str] = Field(description="The meter's signed readings, unchanged, once it has ended.")


async def session_views(db: Db, condition: str, *values: object, limit: int | None = None) -> list[SessionView]:
    """The charging sessions `s` that meet an SQL condition, newest first."""
    rows = await db.fetch(
        f"""select s.id, site.name as site, c.ocpp_id as charger, e.number as connector, s.userid as token,
                   d.name as driver, p.provider_id as provider, s.ended_at, s.flags, s.signed_values,
                   s.token_status = 'accepted' and num_nonnulls(s.token_id, s.peer_id) = 0 as free, s.tariff_version_id,
                   case when s.ended_at is null then s.current_priority else s.priority end as priority,
                   case when s.ended_at is null then 'active' else 'ended' end as state, {SO_FAR_SQL}
            from sessions s join chargers c on c.id = s.charger_id left join sites site on site.id = s.site_id
            left join evses e on e.id = s.evse_id left join drivers d on d.id = s.driver_id
            left join peers p on p.id = s.peer_id
            where {condition} order by s.id desc limit ${len(values) + 1}""",
        *values,
        limit,
    )
    tariffs = await load_versions(db, (row["tariff_version_id"] for row in rows))
    return [_view(row, tariffs.get(row["tariff_version_id"])) for row in rows]


def _view(row: Row, tariff: Tariff | None) -> SessionView:
    energy_wh, flags = so_far(row)
    fields = {**row, "energy_wh": energy_wh, "flags": sorted({*row["flags"], *flags})}
    if tariff is None or row["free"]:
        return SessionView(**fields, cost=None, currency=None)
    return SessionView(**fields, cost=price(tariff, energy_wh).gross, currency=tariff.currency)
