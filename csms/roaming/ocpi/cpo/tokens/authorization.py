"""What a card's home says about it: by the token that it has sent, or in real time, as the token's whitelist says."""

import asyncio
from enum import Enum, auto
from http import HTTPStatus

from csms.accounts.peers import Peer
from csms.authorization.authorizations import was_last_refused
from csms.authorization.decision import GuestToken, TokenStatus
from csms.authorization.guests import HomeAnswer
from csms.authorization.levels import is_emergency
from csms.authorization.priority_registry import LevelQuery, find_levels, guest_names
from csms.authorization.tokens.spelling import token_key, without_separators
from csms.common import logs
from csms.db.pool import Db
from csms.fleet.public.sites import IS_OFFERED_SQL, IS_PUBLISHED_SQL
from csms.roaming.ocpi.cpo.commands.recent import commanded_card
from csms.roaming.ocpi.cpo.locations.mapping import uid_of
from csms.roaming.ocpi.cpo.locations.stored import EVSES_SQL
from csms.roaming.ocpi.cpo.tokens.guests import guest_token, new_grant
from csms.roaming.ocpi.objects.tokens import CARD_TYPES, AuthorizationInfo, LocationReferences, OcpiToken
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.transport.client import CallFailed, OcpiClient, below
from csms.roaming.ocpi.transport.envelope import Status
from csms.roaming.ocpi.transport.links import Link, link_of
from csms.services import Services

_ANSWER_SECONDS = 3  # a driver is waiting
_REFUSALS = {"BLOCKED": TokenStatus.BLOCKED, "EXPIRED": TokenStatus.EXPIRED, "NO_CREDIT": TokenStatus.NO_CREDIT}
_UNKNOWN = HomeAnswer(TokenStatus.UNKNOWN)


class _NoVerdict(Enum):
    """Why a home has said neither yes nor no."""

    SILENT = auto()
    UNCLEAR = auto()  # it refuses the request or our token, or answers in a form of its own


class CardAuthorization:
    """Gets the answers of a link's parties about a card at one of our chargers."""

    def __init__(self, services: Services, client: OcpiClient) -> None:
        self._pool, self._now, self._client = services.pool, services.clock.now, client

    async def answers(self, home: Peer, userid: str, charger_id: int) -> list[HomeAnswer]:
        """Return an answer for each party that has sent the card. If none has, each that may know it is asked."""
        link, uid = await link_of(self._pool, home), without_separators(userid)
        if not link.registered:
            return [HomeAnswer(TokenStatus.NOT_HERE)]
        sent = await self._sent(home, uid)
        commanded = await commanded_card(self._pool, home.id, uid, charger_id, self._now())
        if commanded and all(each.valid for each in sent):
            return [self._acceptance(commanded)]
        if sent:
            # Of a party's two tokens with one uid, a charger has read the RFID.
            cards = {each.party: each for each in sent if each.type in CARD_TYPES and link.speaks_for(each.party)}
            asking = [self._by_whitelist(link, token, charger_id) for token in cards.values()]
        else:
            parties: list[Party | None] = [None] if link.hub else [*link.with_role("EMSP")]  # a hub finds the home
            fits = len(uid) <= 36 and uid.isascii() and uid.strip(".")
            asking = [self._about_unsent(link, party, uid, charger_id) for party in parties if fits]
        return await asyncio.gather(*asking) or [_UNKNOWN]

    async def _sent(self, home: Peer, uid: str) -> list[OcpiToken]:
        query = """select document from partner_tokens where peer_id = $1 and token_key(key) = token_key($2)
                   order by type = 'RFID', last_updated"""
        return [OcpiToken.model_validate(document) for (document,) in await self._pool.fetch(query, home.id, uid)]

    async def _by_whitelist(self, link: Link, token: OcpiToken, charger_id: int) -> HomeAnswer:
        listed = guest_token(token, "WHITELIST")
        by_list = self._acceptance(listed) if token.valid else HomeAnswer(TokenStatus.BLOCKED, token=listed)
        if token.whitelist == "ALWAYS" or (token.whitelist == "ALLOWED" and token.valid):
            return by_list
        answer = await self._ask(link, token.party, token.uid, token, charger_id)
        if isinstance(answer, HomeAnswer):
            return answer._replace(token=answer.token or listed)
        if not token.valid or (answer is _NoVerdict.SILENT and token.whitelist != "NEVER"):
            return by_list
        return await self._without_verdict(link.peer, token.uid, listed, answer)

    async def _about_unsent(self, link: Link, party: Party | None, uid: str, charger_id: int) -> HomeAnswer:
        answer = await self._ask(link, party, uid, None, charger_id)
        if isinstance(answer, HomeAnswer):
            return answer
        query = """select guest_token from authorizations
                   where kind = 'received' and peer_id = $1 and lower(userid) = lower($2)
                     and (guest_token->'is_card')::boolean
                     and guest_token->>'party' = coalesce($3, guest_token->>'party') order by id desc limit 1"""
        last = GuestToken.of(await self._pool.fetchval(query, link.peer.id, uid, party and str(party)))
        if last is None:
            return HomeAnswer.silence() if answer is _NoVerdict.SILENT else HomeAnswer(TokenStatus.NOT_HERE)
        details = {"cdr_token": last.details["cdr_token"], "auth_method": "WHITELIST"}
        return await self._without_verdict(link.peer, uid, last._replace(details=details), answer)

    async def _without_verdict(self, home: Peer, uid: str, token: GuestToken, why: _NoVerdict) -> HomeAnswer:
        """Answer for a card that was last known as valid. An emergency grant lets it in, as a local list would."""
        query = LevelQuery(None, None, None, None, *guest_names(home.provider_id, uid, token))
        (level,) = await find_levels(self._pool, [query], self._now())
        if is_emergency(level) and not await was_last_refused(self._pool, home.id, without_separators(uid)):
            return self._acceptance(token)
        return HomeAnswer.silence(token) if why is _NoVerdict.SILENT else HomeAnswer(TokenStatus.NOT_HERE, token=token)

    async def _ask(
        self, link: Link, party: Party | None, uid: str, sent: OcpiToken | None, charger_id: int
    ) -> HomeAnswer | _NoVerdict:
        """Ask in real time. Only a valid yes about this very card accepts it."""
        if (endpoint := link.endpoint("tokens", "SENDER")) is None:
            return _NoVerdict.SILENT
        url = f"{below(endpoint, sent.uid if sent else uid.upper(), 'authorize')}?type={sent.type if sent else 'RFID'}"
        place = await _location_of(self._pool, charger_id)
        try:
            reply = await self._client.call(link, "POST", url, place, to=party, seconds=_ANSWER_SECONDS)
            info = reply.read(AuthorizationInfo)
        except CallFailed as error:
            if error.ocpi_status == Status.UNKNOWN_TOKEN or (error.status == HTTPStatus.NOT_FOUND and not sent):
                return _UNKNOWN
            logs.warning("a guest's home gave no answer", peer=link.peer.provider_id, cause=error)
            is_reached = error.is_about_content or error.is_about_token or error.is_unreadable
            return _NoVerdict.UNCLEAR if is_reached else _NoVerdict.SILENT
        token = info.token or sent
        is_theirs = token and link.speaks_for(token.party) and party in (None, token.party)
        kept = None
        if token and is_theirs and token.type in CARD_TYPES and token_key(token.uid) == token_key(uid):
            kept = guest_token(token, "AUTH_REQUEST", info.authorization_reference)
        if info.allowed != "ALLOWED" or not _covers(info.location, place):
            return HomeAnswer(_REFUSALS.get(info.allowed, TokenStatus.NOT_HERE), token=kept)
        return self._acceptance(kept) if kept else _NoVerdict.UNCLEAR

    def _acceptance(self, token: GuestToken) -> HomeAnswer:
        return HomeAnswer(TokenStatus.ACCEPTED, new_grant(self._now()), token=token)


async def _location_of(db: Db, charger_id: int) -> LocationReferences | None:
    """Return a charger's EVSEs, unless peers do not know them."""
    query = f"select s.id, e.id from {EVSES_SQL} where c.id = $1 and {IS_PUBLISHED_SQL} and {IS_OFFERED_SQL} order by 2"
    if not (evses := await db.fetch(query, charger_id)):
        return None
    return LocationReferences(location_id=str(evses[0][0]), evse_uids=[uid_of(*evse) for evse in evses])


def _covers(allowed: LocationReferences | None, asked: LocationReferences | None) -> bool:
    """Say whether the home allows any of the EVSEs that we named. Many homes name none, and mean all."""
    if allowed and asked and allowed.location_id.upper() != asked.location_id.upper():
        return False
    if not (allowed and allowed.evse_uids and asked and asked.evse_uids):
        return True
    return not {uid.upper() for uid in allowed.evse_uids}.isdisjoint(uid.upper() for uid in asked.evse_uids)
