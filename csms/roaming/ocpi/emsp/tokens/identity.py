"""How peers know our tokens.

A card goes by its number. Any other id is a secret, or names a vehicle, so its contract id stands in for it, as the uid
of an APP_USER. That starts no charger.
"""

from datetime import datetime

from csms.authorization.tokens.local import token_named_sql
from csms.authorization.tokens.spelling import without_separators
from csms.common.errors import NotFound
from csms.db.pool import Db
from csms.roaming.ocpi.objects.tokens import CARD_TYPES, CdrToken, Token, WhitelistType
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.transport.links import Link

IS_CARD_SQL = "(t.kind = 'card' and token_key(t.uid) ~ '^[ -~]{1,36}$' and t.uid !~ '^[0-9]{1,7}$')"
"""The condition that peers may know the token `t` by its id. A few digits are no card's number, and may be a PIN."""


def as_token(us: Party, contract_id: str, card: str | None, whitelist: WhitelistType, now: datetime) -> Token:
    """Return a valid token of ours. Without a card's number, it is an app's."""
    return Token(
        **us._asdict(),
        uid=without_separators(card).upper() if card else contract_id.replace("-", ""),
        type="RFID" if card else "APP_USER",
        contract_id=contract_id,
        issuer=str(us),
        valid=True,
        whitelist=whitelist if card else "NEVER",
        last_updated=now,
    )


async def own_token(db: Db, link: Link, uid: str, now: datetime) -> Token:
    """Return the Token for a command, given an id that has just been authorized."""
    query = f"select contract_id(t.id), case when {IS_CARD_SQL} then t.uid end from tokens t where t.id = "
    for contract_id, card in await db.fetch(query + token_named_sql("$1"), uid):
        return as_token(link.us, contract_id, card, "NEVER", now)
    raise NotFound("no-such-token", id=uid)


async def own_userid(db: Db, link: Link, token: CdrToken, reference: str | None = None) -> str:
    """Return the id by which we know the token of a peer's Session or CDR, as its authorization names it.

    One that peers cannot know gets an id that names no token.
    """
    is_card = token.type in CARD_TYPES
    query = f"""select coalesce(
                    (select t.uid from tokens t where $2 and t.id = {token_named_sql("$1")} and {IS_CARD_SQL}),
                    (select userid from authorizations where peer_id = $3 and kind = 'given' and token_id is not null
                     and case when $2 then token_key(userid) = token_key($1)
                              else token_id = token_of_contract($1) end
                     order by authid = lower($4) desc, id desc limit 1))"""
    userid = await db.fetchval(query, token.uid, is_card, link.peer.id, reference) if token.party == link.us else None
    return userid or f"{token.party}*{token.uid}"
