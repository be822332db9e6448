"""Whether a site is public, and how a driver finds it."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints

from csms.common.errors import Invalid
from csms.common.messages import Message
from csms.common.weekly import WeeklyWindow
from csms.db.isolation.tables import PROVIDER
from csms.db.pool import Db, Row
from csms.operations.declare import Input
from csms.operations.fields import Names, Printable, Text
from csms.operations.party_fields import Country

Parking = Literal["on-street", "parking-lot", "parking-garage", "underground-garage", "on-driveway", "along-motorway"]

_TAKES_GUESTS_SQL = f"(s.owner_id = {PROVIDER} or (select guests from owners where id = s.owner_id))"
IS_PUBLISHED_SQL = f"(s.public and {_TAKES_GUESTS_SQL})"
"""Whether the site `s` is shown to peers."""
IS_OFFERED_SQL = "(c.state <> 'retired' and not exists (select from bays where evse_id = e.id))"
"""Whether the EVSE `e` of the charger `c` is shown with its site. A bay is not, since it would refuse the public."""

_PUBLIC_ONLY_PEERS = "from peers where protocol = 'ocpi'"
LOCATION_SQL = f"""
    s.public, s.city, s.postal_code, s.country, s.latitude, s.longitude, s.directions, s.parking,
    s.opening_times, s.id, case when s.public then {_TAKES_GUESTS_SQL} end as takes_guests,
    array(select provider_id {_PUBLIC_ONLY_PEERS} and state = 'active' order by 1) as peers,
    (select count(*) from circuits k join chargers c on c.circuit_id = k.id join evses e on e.charger_id = c.id
     where s.public and k.site_id = s.id and {IS_OFFERED_SQL}) as offered"""
"""The columns of the site `s` for its location, and for `publication`."""


def closed_to_sql(site_id: str) -> str:
    """Return SQL for the array of the peers whose ordinary guests may not charge at a site.

    An OCPI peer may be a hub with millions of cards, which must not open a private garage.
    """
    return f"array(select id {_PUBLIC_ONLY_PEERS} and not exists (select from sites where id = {site_id} and public))"


def _decimal_point(value: object) -> object:
    """Degrees have no thousands, and web pages write them with a real minus sign."""
    return value.replace(",", ".").replace("\u2212", "-") if isinstance(value, str) else value


def _windows(texts: list[str]) -> list[str]:
    for text in texts:
        WeeklyWindow.parse(text)
    return texts


_Degrees = Annotated[float, BeforeValidator(_decimal_point)]


class SiteLocation(Input):
    """Whether a site is public, and where it is."""

    public: bool | None = Field(None, description="Show the site to OCPI peers, and let their drivers charge there.")
    address: Text | None = Field(None, description="The site's street address.")
    postal_code: Annotated[str, StringConstraints(max_length=10), Printable] | None = Field(
        None, description="The postal code."
    )
    city: Annotated[str, StringConstraints(max_length=45), Printable] | None = Field(
        None, description="The town or city."
    )
    country: Country | None = Field(None, description="The country, such as DE. By default, the provider's own.")
    latitude: Annotated[_Degrees, Field(ge=-90, le=90)] | None = Field(
        None, description="Degrees north, such as 52.52001. South is negative."
    )
    longitude: Annotated[_Degrees, Field(ge=-180, le=180)] | None = Field(
        None, description="Degrees east, such as 13.40495. West is negative."
    )
    directions: Text | None = Field(None, description="How a driver finds the chargers.")
    parking: Literal[Parking, ""] | None = Field(None, description="Where the cars park.")
    opening_times: Annotated[Names, AfterValidator(_windows)] | None = Field(
        None, description="When drivers are told that it is open, such as 'mon-fri 07:00-19:00'."
    )


async def set_location(db: Db, site_id: int, given: SiteLocation) -> None:
    """Store the fields that are given. Fail if the site is then public, and lacks what a driver needs to find it."""
    for name, value in given.model_dump(include={*SiteLocation.model_fields}, exclude_none=True).items():
        await db.execute(f"update sites set {name} = $2 where id = $1", site_id, None if value == "" else value)
    query = """select address, city, coalesce(country, provider_country()) as country, latitude, longitude
               from sites where id = $1 and public"""
    site = await db.fetchrow(query, site_id)
    if lacking := [name for name, value in (site or {}).items() if value is None]:
        raise Invalid("public-site-lacks", flags=[f"--{name}" for name in lacking])


def publication(site: Row) -> Message | None:
    """Say how a site is published, or why not, by the columns of `LOCATION_SQL`."""
    if not site["public"]:
        return Message("site-not-public") if site["peers"] else None
    if not site["takes_guests"]:
        return Message("site-owner-takes-no-guests")
    if not site["peers"]:
        return Message("site-has-no-ocpi-peer")
    return Message("site-published", id=str(site["id"]), count=site["offered"], peers=site["peers"])
