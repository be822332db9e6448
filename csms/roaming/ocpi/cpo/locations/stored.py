"""Reading what a Location is made of."""

from datetime import UTC, datetime
from typing import NamedTuple

from csms.db.isolation.tables import PROVIDER
from csms.db.pool import Db
from csms.fleet.fields.availability import CONNECTOR_STATE_SQL
from csms.fleet.public.equipment import IS_UNASKED_SQL
from csms.fleet.public.plugs import EVSE_ID_SQL
from csms.fleet.public.sites import IS_OFFERED_SQL, IS_PUBLISHED_SQL
from csms.power.evse.measured_current import DC_EFFICIENCY

NO_SITE = 0  # stands for the site of a charger that has none
UNSTAMPED = datetime(1970, 1, 1, tzinfo=UTC)  # `sync` sets `last_updated`
EVSES_SQL = """evses e join chargers c on c.id = e.charger_id left join circuits k on k.id = c.circuit_id
               left join sites s on s.id = k.site_id"""
"""Each EVSE `e`, with its charger `c`, its circuit `k` and its site `s`."""
_SUPPLY_SQL = """
    with recursive above as (select k.parent_id, k.limit_amps union all
                             select p.parent_id, p.limit_amps from circuits p join above on p.id = above.parent_id)
    select least(c.shared_cap_amps, min(limit_amps[1])) as amps from above"""


class SiteFacts(NamedTuple):
    """What is stored about a site."""

    id: int
    is_published: bool
    name: str
    address: str | None
    city: str | None
    postal_code: str | None
    country: str | None
    latitude: float | None
    longitude: float | None
    timezone: str
    directions: str | None
    language: str
    parking: str | None
    opening_times: list[str]
    operator: str
    owner: str | None


class EvseFacts(NamedTuple):
    """What is stored about an EVSE."""

    id: int
    site_id: int
    charger_id: int
    is_offered: bool
    evse_id: str | None
    label: str | None
    state: str  # as `CONNECTOR_STATE_SQL` gives it
    connector_numbers: list[int]
    plug: str | None
    reported_plugs: dict[str, str | None]
    is_dc: bool
    dc_watts: float | None
    dc_volts: int | None
    amps: float
    phases: int
    site_phases: int
    site_volts: float
    takes_reservations: bool
    takes_needs: bool
    is_unasked: bool  # for its plugs


async def read_sites(db: Db, only: int | None = None) -> list[SiteFacts]:
    """Return one site, published or not, or else all that are published."""
    among = f"sites s where {IS_PUBLISHED_SQL}" if only is None else "(select) one left join sites s on s.id = $1"
    query = f"""
        select coalesce(s.id, {NO_SITE}), coalesce({IS_PUBLISHED_SQL}, false), coalesce(s.name, provider_name()),
               s.address, s.city, s.postal_code, coalesce(s.country, provider_country()), s.latitude, s.longitude,
               coalesce(s.timezone, provider_zone()), s.directions, provider_language(), s.parking,
               coalesce(s.opening_times, '{{}}'), provider_name(), seller_name(nullif(s.owner_id, {PROVIDER}))
        from {among}"""
    return [SiteFacts(*row) for row in await db.fetch(query, *([] if only is None else [only]))]


async def read_evses(db: Db, condition: str, *values: object) -> list[EvseFacts]:
    """Return the EVSEs that meet a condition on `EVSES_SQL`, in a lasting order."""
    query = f"""
        select e.id, coalesce(s.id, {NO_SITE}), c.id, {IS_OFFERED_SQL}, {EVSE_ID_SQL},
               -- Without a password, whoever knows a charger's id can connect in its place.
               case when c.security_profile > 0 then c.ocpp_id || case when exists (
                   select from evses where charger_id = c.id and id <> e.id) then '/' || e.number else '' end end,
               {CONNECTOR_STATE_SQL}, array(select number from connectors where evse_id = e.id and number > 0),
               e.plug, e.reported_plugs, e.kind = 'dc',
               case when e.max_power_w is not null
                    then least(e.max_power_w, supply.amps * s.voltage * s.phases * {DC_EFFICIENCY}) end,
               e.dc_volts, greatest(e.min_amps, least(e.max_amps, supply.amps)),
               coalesce(least(cardinality(e.wired_phases), e.reported_phases, s.phases), 3),
               coalesce(s.phases, 3), coalesce(s.voltage, 230), coalesce(c.takes_reservations, false),
               coalesce(is_controlled(c.id), false), {IS_UNASKED_SQL}
        from {EVSES_SQL}, lateral ({_SUPPLY_SQL}) supply
        where {condition} order by e.id"""
    return [EvseFacts(*row) for row in await db.fetch(query, *values)]
