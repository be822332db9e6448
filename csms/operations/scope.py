"""How an operation belongs to sites. One that does not say is closed to whoever is limited to some."""

from collections.abc import Collection, Mapping
from typing import NamedTuple


class SiteResource(NamedTuple):
    """A kind of thing that is at one site."""

    noun: str
    site_sql: str  # from the value of an input field to the site's id


_OF_CHARGER = "join circuits k on k.id = c.circuit_id"

SITE = SiteResource("site", "select id from sites where lower(name) = lower($1)")
CHARGER = SiteResource("charger", f"select k.site_id from chargers c {_OF_CHARGER} where lower(c.ocpp_id) = lower($1)")
SESSION = SiteResource("charging session", "select site_id from sessions where id = $1")
BILL = SiteResource("bill", "select s.site_id from bills b join sessions s on s.id = b.session_id where b.id = $1")
ALERT = SiteResource("alert", "select site_id from alerts where id = $1")
JOB = SiteResource(
    "job", f"select k.site_id from jobs j join chargers c on c.id = j.charger_id {_OF_CHARGER} where j.id = $1::bigint"
)
RESERVATION = SiteResource(
    "reservation",
    f"""select k.site_id from reservations r join evses e on e.id = r.evse_id join chargers c on c.id = e.charger_id
        {_OF_CHARGER} where r.id = $1::bigint""",
)


class Scope:
    """Each of these input fields, where it is given, must name something at one of the caller's sites."""

    def __init__(self, *, closed: Collection[str] = (), **subjects: SiteResource) -> None:
        """The `closed` fields reach beyond a site, and so may not be given."""
        self.subjects: Mapping[str, SiteResource] = subjects
        self.closed = closed


class SiteScoped(Scope):
    """At least one of the fields must be given, and the operation touches nothing but what they name."""


class SiteFiltered(Scope):
    """The fields are optional, and the operation itself keeps to `ctx.site_ids`."""


SHARED = Scope()  # it is the same for every site
