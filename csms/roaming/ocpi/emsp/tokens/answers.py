"""Real-time authorization of our tokens. A host learns only of those that it could pull, or was sent in a command."""

from http import HTTPStatus

from csms.authorization.authorizer import Authorizer
from csms.authorization.decision import TokenStatus
from csms.roaming.emsp_authorization import authorize_own_driver, unknown_id_limits
from csms.roaming.ocpi.emsp.tokens.identity import describe, terms_of
from csms.roaming.ocpi.objects.tokens import CARD_TYPES, AllowedType, AuthorizationInfo, LocationReferences
from csms.roaming.ocpi.sync.modules import receivers_of
from csms.roaming.ocpi.transport.envelope import Status
from csms.roaming.ocpi.transport.server import Interface, OcpiCall, OcpiError, Route, not_found, parse
from csms.services import Services

_ALLOWED: dict[TokenStatus, AllowedType] = {
    TokenStatus.ACCEPTED: "ALLOWED",
    TokenStatus.EXPIRED: "EXPIRED",
    TokenStatus.NO_CREDIT: "NO_CREDIT",
}


class TokenAnswers:
    """Answers a host that asks whether a token of ours may charge."""

    def __init__(self, services: Services, authorizer: Authorizer) -> None:
        self._pool, self._clock, self._authorizer = services.pool, services.clock, authorizer
        self._unknown_ids = unknown_id_limits()

    def added_to(self, interface: Interface) -> Interface:
        """Return an interface with this route, if it is the one that lists our tokens."""
        if (interface.module, interface.role) != ("tokens", "SENDER"):
            return interface
        return interface._replace(routes=[*interface.routes, Route("POST", "/{uid}/authorize", self._authorize)])

    async def _authorize(self, call: OcpiCall) -> AuthorizationInfo:
        body = await call.json() if (await call.request.read()).strip() not in (b"", b"null") else None
        place = parse(LocationReferences, body) if body else None
        is_card = (call.request.query.get("type") or "RFID").upper() in CARD_TYPES
        is_host = receivers_of(call.link, "tokens")
        if is_host and (info := await (self._about_card(call) if is_card else self._about_command(call))):
            return info.changed(location=place) if info.allowed == "ALLOWED" else info
        # A host that asks everybody about every card must not lock out our drivers, so only these are limited.
        bucket = self._unknown_ids[call.link.peer.id]
        if bucket.seconds_until_free(self._clock.monotonic()):
            raise OcpiError(Status.CLIENT_ERROR, "ocpi-too-many-unknown-tokens", http=HTTPStatus.TOO_MANY_REQUESTS)
        bucket.spend(self._clock.monotonic())
        raise not_found(Status.UNKNOWN_TOKEN)

    async def _about_card(self, call: OcpiCall) -> AuthorizationInfo | None:
        uid, link, now = call.param("uid"), call.link, self._clock.now()
        decision = await self._authorizer.decide_for_host(uid)
        own = (await describe(self._pool, [decision.token_id], now)).get(decision.token_id)
        if not (own and own.is_listed_as(uid, decision)):
            return None
        answer = await authorize_own_driver(self._pool, link.peer, decision, now)
        return AuthorizationInfo(
            allowed=_ALLOWED.get(answer.status, "BLOCKED"),
            token=own.as_token(link.us, await terms_of(self._pool, link), now, valid=decision.accepted),
            authorization_reference=answer.grant.authid if answer.grant else None,
        )

    async def _about_command(self, call: OcpiCall) -> AuthorizationInfo | None:
        """Confirm a start that we have just asked this host for. Some hosts ask, although they should not."""
        link, now = call.link, self._clock.now()
        query = """select userid, token_id, authid from authorizations where peer_id = $1 and kind = 'given'
                   and token_id = token_of_contract($2) and expires_at > $3 order by id desc limit 1"""
        given = await self._pool.fetchrow(query, link.peer.id, call.param("uid"), now)
        if given is None or (own := (await describe(self._pool, [given["token_id"]], now))[given["token_id"]]).card:
            return None
        is_valid = link.peer.state == "active" and (await self._authorizer.decide_for_host(given["userid"])).accepted
        return AuthorizationInfo(
            allowed="ALLOWED" if is_valid else "BLOCKED",
            token=own.as_token(link.us, "NEVER", now, valid=is_valid),
            authorization_reference=given["authid"] if is_valid else None,
        )
