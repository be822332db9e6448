"""How peers know our tokens.

A card goes by its number. Any other id is a secret, or names a vehicle, so its contract id stands in for it, as the uid
of an APP_USER. That starts no charger.
"""

from collections.abc import Collection
from datetime import datetime
from typing import Literal, NamedTuple

from csms.authorization.decision import Decision
from csms.authorization.owners import may_roam_sql
from csms.authorization.tokens.local import find_token, holder_sql, token_named_sql
from csms.authorization.tokens.spelling import token_key, without_separators
from csms.db.pool import Db
from csms.roaming.ocpi.objects.tokens import CARD_TYPES, CdrToken, OcpiToken, WhitelistType
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.transport.links import Link

Terms = Literal[WhitelistType, "SUSPENDED"]  # on which a host may accept our cards

USUAL_TERMS: Terms = "ALLOWED_OFFLINE"
# A few digits are no card's number, and may be a PIN. Dots alone would be lost in a URL.
_IS_CARD = """(t.kind = 'card' and token_key(t.uid) ~ '^[ -~]+$' and length(token_key(t.uid)) <= 36
               and t.uid !~ '^([0-9]{1,7}|[.]+|ERASED-.*)$')"""
_TERMS = f"""case when whitelist and state = 'active' then 'ALLOWED' when whitelist then 'SUSPENDED'
                  when offline_cap = 0 then 'NEVER' else '{USUAL_TERMS}' end"""


class OwnToken(NamedTuple):
    """All that decides how a token of ours is shown to peers, apart from whether it may charge."""

    contract_id: str
    card: str | None  # its id, if it is a card's number
    may_roam: bool
    is_prepaid: bool

    def is_listed_as(self, uid: str, decision: Decision) -> bool:
        """Say whether peers may know it by this id. An emergency vehicle roams even where its owner does not."""
        is_that_card = self.card is not None and token_key(self.card) == token_key(uid)
        return is_that_card and (self.may_roam or decision.accepted)

    def as_token(self, us: Party, terms: Terms, now: datetime, *, valid: bool = True) -> OcpiToken:
        """Return it for a host. A prepaid driver's credit is known only by asking."""
        return OcpiToken(
            country_code=us.country_code,
            party_id=us.party_id,
            uid=without_separators(self.card).upper() if self.card else self.contract_id.replace("-", ""),
            type="RFID" if self.card else "APP_USER",
            contract_id=self.contract_id,
            issuer=str(us),
            valid=valid and terms != "SUSPENDED",
            whitelist="NEVER" if terms == "SUSPENDED" or self.is_prepaid or not self.card else terms,
            last_updated=now,
        )


async def describe(db: Db, token_ids: Collection[int | None], now: datetime) -> dict[int | None, OwnToken]:
    """Return those of these tokens that exist, by their database id."""
    query = f"""select t.id, contract_id(t.id), case when {_IS_CARD} then t.uid end,
                       t.site_ids is null and {may_roam_sql("t.owner_id")}, coalesce(payer.prepaid, false)
                from tokens t left join drivers d on d.id = {holder_sql("t.id", "$2")}
                left join drivers payer on payer.id = coalesce(d.payer_id, d.id) where t.id = any($1)"""
    return {token_id: OwnToken(*facts) for token_id, *facts in await db.fetch(query, token_ids, now)}


async def terms_by_peer(db: Db) -> dict[int, Terms]:
    """Return the terms of each registered link."""
    query = (
        f"select id, {_TERMS} from peers join ocpi_links on peer_id = id where registered_at is not null order by id"
    )
    return {row[0]: row[1] for row in await db.fetch(query)}


async def terms_of(db: Db, link: Link) -> Terms:
    """Return the terms on which a host may accept our cards."""
    terms: Terms = await db.fetchval(f"select {_TERMS} from peers where id = $1", link.peer.id)
    return terms


async def own_token(db: Db, link: Link, uid: str, now: datetime) -> OcpiToken:
    """Return the Token for a command, given an id that has just been authorized."""
    (token,) = (await describe(db, [await find_token(db, uid)], now)).values()
    return token.as_token(link.us, await terms_of(db, link), now)


async def own_userid(db: Db, link: Link, token: CdrToken, reference: str | None = None) -> str:
    """Return the id by which we know the token of a peer's Session or CDR, as its authorization names it.

    One that peers cannot know gets an id that names no token.
    """
    is_card = token.type in CARD_TYPES
    query = f"""select coalesce(
                    (select t.uid from tokens t where $2 and t.id = {token_named_sql("$1")} and {_IS_CARD}),
                    (select userid from authorizations where peer_id = $3 and kind = 'given' and token_id is not null
                     and case when $2 then token_key(userid) = token_key($1)
                              else token_id = token_of_contract($1) end
                     order by authid = lower($4) desc, id desc limit 1))"""
    userid = await db.fetchval(query, token.uid, is_card, link.peer.id, reference) if token.party == link.us else None
    return userid or f"{token.party}*{token.uid}"


async def was_whitelisted(db: Db, link: Link, userid: str, at: datetime) -> bool:
    """Say whether we had let a host accept a card without asking, at the time when it began to charge there."""
    query = f"""select whitelisted @> $3::timestamptz from published_cards, peers p
                where token_id = {token_named_sql("$1")} and p.id = $2 and {_TERMS} = 'ALLOWED'"""
    return bool(await db.fetchval(query, userid, link.peer.id, at))
