"""Deciding whether a charger may connect, and which OCPP version it will speak."""

from datetime import UTC
from http import HTTPStatus
from typing import NamedTuple
from zoneinfo import ZoneInfo

from csms.common.messages import Message
from csms.common.tasks import Tasks
from csms.db.pool import Row
from csms.db.query_batcher import QueryBatcher
from csms.db.secrets.hashing import GENERATED, STRONG_LENGTH
from csms.fleet.security import certificates, credentials
from csms.fleet.topics import CHARGER_REFUSED
from csms.gateway.adapters.registry import ADAPTERS
from csms.gateway.adapters.station import Quirks
from csms.gateway.handshake.request import HandshakeRequest, charger_id_in
from csms.gateway.handshake.throttle import PasswordThrottle
from csms.services import Services


class HandshakeRefused(Exception):
    """The connection is refused with this HTTP status.

    `password_hash` is of an unknown charger's password, so that the operator can adopt the charger as it is.
    """

    def __init__(self, status: HTTPStatus, reason: Message, *, password_hash: bytes | None = None) -> None:
        super().__init__(reason)
        self.status, self.reason, self.password_hash = status, reason, password_hash


class AuthenticatedCharger(NamedTuple):
    """A charger that has passed the handshake, with what its connection needs to know."""

    id: int
    ocpp_id: str
    version: str
    quirks: Quirks
    with_certificate: bool
    has_usual_path: bool


class Authenticator:
    """Finds the charger that a handshake names, and checks its credentials."""

    def __init__(self, services: Services, tasks: Tasks, prefix: str) -> None:
        self._chargers = QueryBatcher(tasks, self._look_up)
        self._services, self.prefix = services, prefix
        self._throttle = PasswordThrottle()

    def claimed_id(self, handshake: HandshakeRequest) -> str:
        """Return the id that the charger gives: the end of its path, or else its user name."""
        return charger_id_in(handshake.path, self.prefix) or handshake.user or ""

    async def authenticate(self, handshake: HandshakeRequest) -> AuthenticatedCharger:
        """Return the charger that is connecting, or raise `HandshakeRefused`."""
        charger = await self._find(handshake)
        if charger["state"] == "retired":
            raise HandshakeRefused(HTTPStatus.NOT_FOUND, Message("handshake-retired"))
        with_certificate = await self._check_credentials(handshake, charger)
        if charger["refused_until"] and self._services.clock.now() < charger["refused_until"]:
            self._services.bus.publish(CHARGER_REFUSED, None, key=charger["id"])
            raise HandshakeRefused(HTTPStatus.SERVICE_UNAVAILABLE, Message("handshake-under-test"))
        version = _choose_version(handshake.versions, charger["pinned_version"])
        own_zone = charger["timezone"]
        zones = (ZoneInfo(own_zone),) if own_zone else (ZoneInfo(charger["site_timezone"]), UTC)
        quirks = Quirks(zones, charger["meter_scale"], charger["pings"])
        usual = handshake.path == charger["path"] or handshake.path.rpartition("/")[0] + "/" == self.prefix
        return AuthenticatedCharger(charger["id"], charger["ocpp_id"], version, quirks, with_certificate, usual)

    async def _find(self, handshake: HandshakeRequest) -> Row:
        """Return the charger's row. Firmware mangles URLs in many ways, so the path's prefix is not required."""
        claimed = self.claimed_id(handshake)
        charger = (claimed + handshake.path).isprintable() and await self._chargers.ask((claimed, handshake.path))
        if charger:
            return charger
        if not claimed or not handshake.path.startswith(self.prefix):
            reason = Message("handshake-wrong-path", prefix=self.prefix)
        else:
            reason = Message("handshake-unknown-id")
        hasher, password = self._services.hasher, handshake.password or b""
        password_hash = hasher.quick_hash(hasher.fingerprint(password)) if len(password) >= STRONG_LENGTH else None
        raise HandshakeRefused(HTTPStatus.NOT_FOUND, reason, password_hash=password_hash)

    async def _look_up(self, ids_and_paths: list[tuple[str, str]]) -> list[Row | None]:
        query = """select c.*, coalesce(s.timezone, provider_zone()) as site_timezone
                   from unnest($1::text[], $2::text[]) with ordinality asked (ocpp_id, path, ordinal)
                   left join lateral (select * from chargers c
                                      where c.path = asked.path or lower(c.ocpp_id) = lower(asked.ocpp_id)
                                      order by c.path = asked.path desc nulls last limit 1) c on true
                   left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id order by ordinal"""
        rows = await self._services.pool.fetch(query, *zip(*ids_and_paths, strict=True))
        return [row if row["id"] else None for row in rows]

    async def _check_credentials(self, handshake: HandshakeRequest, charger: Row) -> bool:
        """Enforce the charger's security profile. Return whether it showed a certificate, which suits any profile."""
        profile = charger["security_profile"]
        if profile >= 2 and not handshake.secure:
            raise HandshakeRefused(HTTPStatus.FORBIDDEN, Message("handshake-needs-tls", profile=profile))
        if handshake.certificate and await certificates.belongs_to(
            self._services, handshake.certificate, charger["id"], charger["serial_number"]
        ):
            return True
        if profile == 3:
            reason = Message("handshake-wrong-certificate" if handshake.certificate else "handshake-no-certificate")
            raise HandshakeRefused(HTTPStatus.FORBIDDEN, reason)
        if profile:
            if handshake.password is None:
                raise HandshakeRefused(HTTPStatus.UNAUTHORIZED, Message("handshake-no-password"))
            if (handshake.user or "").lower() != charger["ocpp_id"].lower():
                raise HandshakeRefused(HTTPStatus.UNAUTHORIZED, Message("handshake-wrong-user"))
            await self._check_password(handshake.password, handshake.address, charger)
        return False

    async def _check_password(self, password: bytes, address: str, charger: Row) -> None:
        """Refuse a wrong password. Tries at a chosen one are throttled, but a generated one cannot be guessed."""
        clock, charger_id, current = self._services.clock, charger["id"], charger["password_hash"]
        wait = self._throttle.reserve_attempt(charger_id, address, clock.monotonic())
        hashes = [current, *charger["offered_password_hashes"]]
        if wait is None:
            hashes = [each for each in hashes if each.startswith(GENERATED)]
        elif wait and not current.startswith(GENERATED):
            await clock.sleep(wait)
        if await credentials.check_password(self._services, charger_id, password, current, hashes):
            if wait is not None:
                self._throttle.note_success(charger_id, address, clock.monotonic())
        elif wait == 0:
            raise HandshakeRefused(HTTPStatus.UNAUTHORIZED, Message("handshake-wrong-password"))
        else:
            raise HandshakeRefused(HTTPStatus.TOO_MANY_REQUESTS, Message("handshake-throttled"))


def _choose_version(offered: list[str] | None, pinned: str | None) -> str:
    """Return the newest OCPP version that both sides speak. A charger that offers none is taken to speak 1.6."""
    if offered is None:
        return pinned or "1.6"
    supported = [pinned] if pinned else [*ADAPTERS]
    if version := next((each for each in supported if each in offered), None):
        return version
    # OCPP-J would complete the handshake and then close, which a charger can take for being connected.
    reason = Message("handshake-no-common-version", offered=", ".join(offered)[:80], supported=supported)
    raise HandshakeRefused(HTTPStatus.BAD_REQUEST, reason)
