"""Who may connect, and in which version."""

from datetime import UTC
from http import HTTPStatus
from typing import NamedTuple
from zoneinfo import ZoneInfo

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
    def __init__(self, status: HTTPStatus, reason: str, *, password_hash: bytes | None = None) -> None:
        super().__init__(reason)
        self.status, self.password_hash = status, password_hash


class AuthenticatedCharger(NamedTuple):
    id: int
    ocpp_id: str
    version: str
    quirks: Quirks
    with_certificate: bool
    has_usual_path: bool


class Authenticator:
    def __init__(self, services: Services, tasks: Tasks, prefix: str) -> None:
        self._chargers = QueryBatcher(tasks, self._look_up)
        self._services, self.prefix = services, prefix
        self._throttle = PasswordThrottle()

    def claimed_id(self, handshake: HandshakeRequest) -> str:
        return charger_id_in(handshake.path, self.prefix) or handshake.user or ""

    async def authenticate(self, handshake: HandshakeRequest) -> AuthenticatedCharger:
        charger = await self._find(handshake)
        if charger["state"] == "retired":
            raise HandshakeRefused(HTTPStatus.NOT_FOUND, "retired: this charger is no longer in use")
        with_certificate = await self._check_credentials(handshake, charger)
        if charger["refused_until"] and self._services.clock.now() < charger["refused_until"]:
            self._services.bus.publish(CHARGER_REFUSED, None, key=charger["id"])
            raise HandshakeRefused(HTTPStatus.SERVICE_UNAVAILABLE, "under test: it is being tried with no server")
        supported = [charger["pinned_version"]] if charger["pinned_version"] else [*ADAPTERS]
        if handshake.versions is None:
            version = charger["pinned_version"] or "1.6"
        elif not (version := next((each for each in supported if each in handshake.versions), None)):
            offered = ", ".join(handshake.versions)[:80]
            # OCPP-J would complete the handshake and then close, which a charger can take for being connected.
            raise HandshakeRefused(
                HTTPStatus.BAD_REQUEST, f"no subprotocol in common: it offers {offered}, and we {', '.join(supported)}"
            )
        zones = [charger["timezone"]] if charger["timezone"] else [charger["site_timezone"]]
        quirks = Quirks(
            (*map(ZoneInfo, zones), *([] if charger["timezone"] else [UTC])), charger["meter_scale"], charger["pings"]
        )
        usual = handshake.path == charger["path"] or handshake.path.rpartition("/")[0] + "/" == self.prefix
        return AuthenticatedCharger(charger["id"], charger["ocpp_id"], version, quirks, with_certificate, usual)

    async def _find(self, handshake: HandshakeRequest) -> Row:
        """Firmware mangles URLs in many ways, so the prefix is never insisted on."""
        claimed = self.claimed_id(handshake)
        charger = (claimed + handshake.path).isprintable() and await self._chargers.ask((claimed, handshake.path))
        if charger:
            return charger
        if not claimed or not handshake.path.startswith(self.prefix):
            reason = f"wrong path or unknown id: the path should be {self.prefix} and a charger's id"
        else:
            reason = "unknown id: there is no such charger"
        hasher, password = self._services.hasher, handshake.password or b""
        password_hash = hasher.quick_hash(hasher.fingerprint(password)) if len(password) >= STRONG_LENGTH else None
        raise HandshakeRefused(HTTPStatus.NOT_FOUND, reason, password_hash=password_hash)

    async def _look_up(self, ids_and_paths: list[tuple[str, str]]) -> list[Row | None]:
        rows = await self._services.pool.fetch(
            """select c.*, coalesce(s.timezone, provider_zone()) as site_timezone
               from unnest($1::text[], $2::text[]) with ordinality asked (ocpp_id, path, place)
               left join lateral (select * from chargers c
                                  where c.path = asked.path or lower(c.ocpp_id) = lower(asked.ocpp_id)
                                  order by c.path = asked.path desc nulls last limit 1) c on true
               left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id order by place""",
            *zip(*ids_and_paths, strict=True),
        )
        return [row if row["id"] else None for row in rows]

    async def _check_credentials(self, handshake: HandshakeRequest, charger: Row) -> bool:
        """Say whether it was by a certificate, which is good on any profile."""
        profile = charger["security_profile"]
        if profile >= 2 and not handshake.secure:
            raise HandshakeRefused(
                HTTPStatus.FORBIDDEN, f"no TLS: its security profile is {profile}, so it must dial wss://"
            )
        if handshake.certificate and await certificates.belongs_to(
            self._services, handshake.certificate, charger["id"], charger["serial_number"]
        ):
            return True
        if profile == 3:
            reason = (
                "wrong certificate: it is revoked or another charger's"
                if handshake.certificate
                else "no client certificate"
            )
            raise HandshakeRefused(HTTPStatus.FORBIDDEN, reason)
        if profile:
            if handshake.password is None:
                raise HandshakeRefused(
                    HTTPStatus.UNAUTHORIZED, "no password: set HTTP Basic authentication on the charger"
                )
            if (handshake.user or "").lower() != charger["ocpp_id"].lower():
                raise HandshakeRefused(HTTPStatus.UNAUTHORIZED, "wrong user name: it must be the charger's id")
            await self._check_password(handshake.password, handshake.address, charger)
        return False

    async def _check_password(self, password: bytes, address: str, charger: Row) -> None:
        """A generated password cannot be guessed, so it is never held up. Tries at a chosen one are limited."""
        clock, charger_id, current = self._services.clock, charger["id"], charger["password_hash"]
        wait = self._throttle.reserve_attempt(charger_id, address, clock.tick())
        hashes = [current, *charger["offered_password_hashes"]]
        if wait is None:
            hashes = [each for each in hashes if each.startswith(GENERATED)]
        elif wait and not current.startswith(GENERATED):
            await clock.sleep(wait)
        if await credentials.check_password(self._services, charger_id, password, current, hashes):
            if wait is not None:
                self._throttle.note_success(charger_id, address, clock.tick())
        elif wait == 0:
            raise HandshakeRefused(HTTPStatus.UNAUTHORIZED, "wrong password")
        else:
            raise HandshakeRefused(
                HTTPStatus.TOO_MANY_REQUESTS, "wrong password, too often: tries from this address are slowed"
            )
