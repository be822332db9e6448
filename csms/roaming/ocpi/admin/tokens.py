"""`csms peer tokens`: the tokens that an OCPI peer has sent."""

from datetime import datetime

from pydantic import Field

from csms.accounts.peers import find_peer
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.roaming.admin.peer_fields import OnePeer

_LISTED = ["token", "type", "contract_id", "party", "valid", "whitelist"]


class PeerTokenQuery(ListQuery, OnePeer):
    """Whose tokens to list."""


class PeerToken(Output):
    """A token of a peer's driver."""

    id: int
    token: str
    type: str
    contract_id: str
    party: str = Field(description="The driver's provider. A hub sends the tokens of many.")
    valid: bool
    whitelist: str = Field(description="Whether it may be accepted without asking its provider, in OCPI's words.")
    changed_at: datetime


@operation("peer tokens", "GET /peers/{id}/tokens", Role.OPERATOR, example="BETA", columns=_LISTED)
async def list_peer_tokens(ctx: Context, query: PeerTokenQuery) -> list[PeerToken]:
    """List the tokens that an OCPI peer has sent, with the contract ids to which you can grant priority."""
    chosen = KeysetQuery.oldest_first(query, "id").where("peer_id = {}", (await find_peer(ctx.db, query.id)).id)
    chosen.search("uid", "token_key(key)", "contract_id", "translate(contract_id, '-*', '')", "party")
    rows = await ctx.db.fetch(
        f"""select id, uid as token, type, contract_id, party, valid, document->>'whitelist' as whitelist,
                   last_updated as changed_at from partner_tokens where {chosen.sql}""",
        *chosen.values,
    )
    return chosen.page([PeerToken(**row) for row in rows], lambda token: token.id)
