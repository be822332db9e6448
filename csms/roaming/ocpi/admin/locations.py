"""`csms peer locations`: the places that a peer has told us of."""

from datetime import datetime

from pydantic import Field

from csms.accounts.peers import find_peer
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery, Page
from csms.roaming.admin.peer_fields import OnePeer
from csms.roaming.ocpi.emsp.locations.search_keys import code_key, text_query
from csms.roaming.ocpi.objects.locations import Location


class PeerLocationQuery(ListQuery, OnePeer):
    """Which of a peer's locations to list."""


class PeerLocation(Output):
    """A place where a peer has chargers."""

    party: str
    location: str
    name: str | None
    address: str
    postal_code: str | None
    city: str
    public: bool
    connectors: int
    available: int
    evse_ids: list[str]
    updated_at: datetime = Field(description="When the peer last changed it.")


@operation(
    "peer locations",
    "GET /peers/{id}/locations",
    Role.VIEWER,
    example="BETA --search Utrecht",
    columns=["party", "location", "name", "address", "city", "public", "connectors", "available", "evse_ids"],
)
async def list_peer_locations(ctx: Context, query: PeerLocationQuery) -> list[PeerLocation]:
    """List where an OCPI peer has chargers. Search by name, address or EVSE id."""
    keyset = KeysetQuery.oldest_first(query, "id").where("peer_id = {}", (await find_peer(ctx.db, query.id)).id)
    if query.search:
        either = "words @@ ({}::text[])[1]::tsquery or codes && ({}::text[])[2:]"
        keyset.where(either, [text_query(query.search), code_key(query.search)])
    rows = await ctx.db.fetch(
        f"""select id, document from (select id from ocpi_locations where {keyset.sql}) l
            join ocpi_received using (id) order by id""",
        *keyset.values,
    )
    shown = rows[: query.page_size]
    views = [_view(Location.model_validate(row["document"])) for row in shown]
    return Page(views, shown[-1]["id"] if len(rows) > len(shown) else None)


def _view(location: Location) -> PeerLocation:
    evses = [evse for evse in location.evses if not evse.is_removed]
    return PeerLocation(
        **location.model_dump(include={"name", "address", "postal_code", "city"}),
        party=str(location.party),
        location=location.id,
        public=location.publish,
        connectors=len(evses),
        available=sum(evse.status == "AVAILABLE" for evse in evses),
        evse_ids=[evse.evse_id for evse in evses if evse.evse_id],
        updated_at=location.last_updated,
    )
