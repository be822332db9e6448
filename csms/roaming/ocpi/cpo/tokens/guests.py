"""What a guest's Session and CDR say of their token. It is kept as it was when they were let in."""

import hashlib
import uuid
from datetime import datetime

from csms.accounts.peers import peer_with_id
from csms.authorization.authorizations import VALIDITY, AuthorizationGrant
from csms.authorization.decision import GuestToken
from csms.db.pool import Db
from csms.roaming.ocpi.objects.tokens import CARD_TYPES, AuthMethod, CdrToken, OcpiToken
from csms.roaming.ocpi.objects.types import OcpiObject
from csms.roaming.ocpi.transport.links import Link, link_of


class OcpiGuest(OcpiObject):
    """The fields of a Session and a CDR that say who charged, and on whose word."""

    cdr_token: CdrToken
    auth_method: AuthMethod
    authorization_reference: str | None = None


def guest_token(token: OcpiToken, method: AuthMethod, reference: str | None = None) -> GuestToken:
    """Return a token in the form that authorization keeps."""
    guest = OcpiGuest(cdr_token=token.for_cdr(), auth_method=method, authorization_reference=reference)
    is_card = token.type in CARD_TYPES
    works_offline = is_card and token.whitelist != "NEVER"
    return GuestToken(token.contract_id, guest.as_json(), _parent_id(token), is_card, works_offline, str(token.party))


def _parent_id(token: OcpiToken) -> str | None:
    """Return a group as a parent id that fits OCPP 1.6, and that no other party's tokens, nor ours, can share."""
    group = token.group_id and f"{token.party}*{token.group_id.upper()}"
    return group and hashlib.blake2b(group.encode(), digest_size=10).hexdigest().upper()


def new_grant(now: datetime) -> AuthorizationGrant:
    """Return a permission with an `authid` of our own, since a home may give no reference, or the same one twice."""
    return AuthorizationGrant(str(uuid.uuid4()), now + VALIDITY)


async def guest_of(db: Db, session_id: int) -> OcpiGuest:
    """Return who charged in a charging session of an OCPI peer's guest."""
    query = """select s.peer_id, s.userid, coalesce(a.guest_token, s.guest_token)->'details' as details,
                      (select max(guest_token->'details'->>'authorization_reference') from reservations
                       where session_id = s.id)
               from sessions s left join authorizations a on a.id = s.authorization_id where s.id = $1"""
    ((peer_id, userid, details, reserved_under),) = await db.fetch(query, session_id)
    if details:
        return OcpiGuest.model_validate({"authorization_reference": reserved_under} | details)
    return _never_described(await link_of(db, await peer_with_id(db, peer_id)), userid)


def _never_described(link: Link, userid: str) -> OcpiGuest:
    """Name a card that a charger has accepted offline, although its home has never told us of it."""
    party = next(iter(link.with_role("EMSP") or link.parties), link.us)
    uid = userid.encode("ascii", "replace").decode()[:36]
    token = CdrToken(**party._asdict(), uid=uid, type="RFID", contract_id=uid)
    return OcpiGuest(cdr_token=token, auth_method="WHITELIST")
