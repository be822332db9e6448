"""How an operation belongs to sites. One that does not say is closed to whoever is limited to some."""

from collections.abc import Collection
from typing import NamedTuple


class SiteResource(NamedTuple):
    """A kind of thing that is at one site."""

    refusal_code: str  # of the message for one that is not at the caller's sites
    site_sql: str  # from the value of an input field to the site's id


_SITE_OF_CHARGER = "select k.site_id from chargers c join circuits k on k.id = c.circuit_id"
_SITE_OF_SESSION = "select s.site_id from sessions s"
_SITE_OF_EVSE = f"{_SITE_OF_CHARGER} join evses e on e.charger_id = c.id"

SITE = SiteResource("not-own-site", "select id from sites where lower(name) = lower($1)")
CHARGER = SiteResource("not-own-charger", f"{_SITE_OF_CHARGER} where lower(c.ocpp_id) = lower($1)")
SESSION = SiteResource("not-own-session", f"{_SITE_OF_SESSION} where s.id = $1")
BILL = SiteResource("not-own-bill", f"{_SITE_OF_SESSION} join bills b on b.session_id = s.id where b.id = $1")
VISIT = SiteResource("not-own-visit", "select site_id from visits where id = $1")
ALERT = SiteResource("not-own-alert", "select site_id from alerts where id = $1")
JOB = SiteResource("not-own-job", f"{_SITE_OF_CHARGER} join jobs j on j.charger_id = c.id where j.id = $1::bigint")
RESERVATION = SiteResource(
    "not-own-reservation", f"{_SITE_OF_EVSE} join reservations r on r.evse_id = e.id where r.id = $1::bigint"
)


class Scope:
    """The input fields that tie an operation to sites. Each that is given must name something at the caller's sites."""

    def __init__(self, *, closed: Collection[str] = (), **resources: SiteResource) -> None:
        """The `closed` fields reach beyond a site, and so may not be given."""
        self.resources, self.closed = resources, closed


class SiteScoped(Scope):
    """A scope in which one of the fields must be given. The operation touches nothing but what they name."""


class SiteFiltered(Scope):
    """A scope whose fields are optional. The operation itself keeps to `ctx.site_ids`."""


SHARED = Scope()  # it is the same for every site
