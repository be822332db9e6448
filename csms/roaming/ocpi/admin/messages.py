"""`csms peer messages`: what has gone over an OCPI link."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from csms.accounts.peers import find_peer
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Worded
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import HistoryQuery
from csms.roaming.admin.peer_fields import OnePeer, require_protocol


class LinkMessageQuery(HistoryQuery, OnePeer):
    """Which of a link's messages to list."""

    failed: bool = Field(False, description="List only the messages that failed.")


class LinkMessage(Output):
    """A request and its answer, with tokens and drivers' ids masked."""

    number: int
    at: datetime
    direction: Literal["received", "sent"]
    method: str
    url: str
    http_status: int | None
    problem: Worded | None
    correlation_id: str = Field(description="The id by which the peer finds it in its own log.")
    request: str
    answer: str


@operation(
    "peer messages",
    "GET /peers/{id}/messages",
    Role.OPERATOR,
    example="BETA --failed",
    columns=["at", "direction", "method", "url", "http_status", "problem"],
)
async def list_messages(ctx: Context, query: LinkMessageQuery) -> list[LinkMessage]:
    """List the latest messages to and from an OCPI peer, newest first. Secrets and cards are masked."""
    require_protocol(peer := await find_peer(ctx.db, query.id), "ocpi")
    keyset = KeysetQuery.newest_first(query, "id").where("peer_id = {}", peer.id)
    keyset.search("url", "correlation_id", "request", "answer", "problem->>'text'")
    where = f"where {'problem is not null and' if query.failed else ''} {keyset.sql}"
    rows = await ctx.db.fetch(f"select id as number, * from ocpi_messages {where}", *keyset.values)
    return keyset.page([LinkMessage(**row) for row in rows], lambda message: message.number)
