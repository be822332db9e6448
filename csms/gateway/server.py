"""The server on the chargers' ports, and its table of live connections."""

import asyncio
import contextlib
import functools
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Mapping
from datetime import datetime, timedelta
from http import HTTPStatus
from typing import NamedTuple

from websockets.exceptions import InvalidProtocol
from websockets.frames import CloseCode
from websockets.http11 import Request

from csms.authorization.authorizer import Authorizer
from csms.common import logs
from csms.common.messages import Message
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.nodes import NODES_CHANGED
from csms.db.pool import OUTAGE
from csms.db.query_batcher import QueryBatcher
from csms.fleet import status
from csms.fleet.fault_log import RECENT_FRAMES, FaultLog, RefusedAttempt
from csms.fleet.topics import CHARGER_CONNECTED
from csms.gateway.adapters.station import ConnectionRoute, Station, protocol_info
from csms.gateway.connection import Connection
from csms.gateway.handshake.authentication import AuthenticatedCharger, Authenticator, HandshakeRefused
from csms.gateway.handshake.request import HandshakeRequest, charger_id_in, explain_bad_request, path_of, read_handshake
from csms.gateway.rpc.message_log import MessageLog
from csms.gateway.transport.dispatch import ProtocolHandlers, open_connection
from csms.gateway.transport.keepalive import ROUND_SECONDS
from csms.gateway.transport.listener import accept_all
from csms.gateway.transport.websocket import WebSocket
from csms.services import Services
from csms.sessions.recorder import RecorderResources, SessionRecorder
from csms.settings import Settings

_DRAIN_SECONDS = 3
_PING_BATCH, _REST_SECONDS = 200, 0.1  # in a round of pings, so that chargers are answered in between
# So many connections in a row that each replaced a live one within a minute mean more than a poor network.
_TAKEOVERS_OF_A_SHARED_ID, _TAKEOVER_SECONDS = 3, 60


class _LiveConnection(NamedTuple):
    number: int
    connection: Connection
    since: float
    takeovers: int


class Gateway:
    """Accepts chargers, keeps one `Connection` for each, and records when they come and go."""

    def __init__(self, services: Services, settings: Settings, authorizer: Authorizer, fault_log: FaultLog) -> None:
        self._services, self._settings, self._fault_log = services, settings, fault_log
        self._tasks, self._log = Tasks(), MessageLog()
        self._authenticator = Authenticator(services, self._tasks, settings.ocpp_path)
        self._connection_writer = QueryBatcher(self._tasks, functools.partial(status.record_connections, services))
        self._resources = RecorderResources(services, authorizer, self._tasks)
        self._live: dict[int, _LiveConnection] = {}
        self._closing = False
        services.bus.serve(RECENT_FRAMES, self._log.recent, key=services.node.id)
        services.bus.subscribe(CHARGER_CONNECTED, self._on_connected_elsewhere)

    @contextlib.asynccontextmanager
    async def serving(
        self, listeners: Mapping[socket.socket, ssl.SSLContext | None], files: Callable[[], asyncio.Protocol]
    ) -> AsyncIterator[None]:
        """Serve chargers on these sockets until the block ends. `files` handles requests for firmware and logs."""
        services, background = self._services, Tasks()
        await (sweep := functools.partial(status.mark_stranded_offline, services))()
        sweeper = PeriodicTask("marking chargers offline", sweep, services.clock, every_seconds=3600)
        services.bus.subscribe(NODES_CHANGED, sweeper.wake)
        background.spawn(sweeper.run())
        background.spawn(self._resources.readings.run())
        background.spawn(PeriodicTask("pinging", self._ping_round, services.clock, every_seconds=ROUND_SECONDS).run())
        handlers = ProtocolHandlers(
            lambda line: WebSocket(functools.partial(self._on_request, line)),
            files,
            lambda address, reason: self._fault_log.record_refusal(RefusedAttempt("", address, reason)),
        )
        accept_tasks = Tasks()
        for listener, tls in listeners.items():
            accept_tasks.spawn(accept_all(listener, functools.partial(open_connection, handlers, tls), background))
        try:
            yield
        finally:
            self._closing = True
            await accept_tasks.close()
            for live in list(self._live.values()):
                live.connection.close("the server is stopping", CloseCode.GOING_AWAY)
            await self._tasks.finish(_DRAIN_SECONDS)
            await self._tasks.close()
            await background.close()

    def _on_request(self, first_line: str, websocket: WebSocket, request: Request | BaseException) -> None:
        address = str((websocket.extra_info("peername") or ["unknown"])[0])
        if isinstance(request, BaseException):
            path = path_of(first_line.partition(" ")[2].rpartition(" HTTP/")[0])
            claimed_id, reason = charger_id_in(path, self._authenticator.prefix), explain_bad_request(request, path)
            self._fault_log.record_refusal(RefusedAttempt(claimed_id, address, reason, path))
        elif not self._closing:
            tls = websocket.extra_info("ssl_object")
            handshake = read_handshake(request, address, tls, self._settings.trusted_proxy)
            self._tasks.spawn_logged("admitting a charger", self._handle_handshake(websocket, request, handshake))

    async def _handle_handshake(self, websocket: WebSocket, request: Request, handshake: HandshakeRequest) -> None:
        try:
            if error := websocket.upgrade_error(request):
                reason = Message("http-version-too-old") if isinstance(error, InvalidProtocol) else str(error)
                raise HandshakeRefused(HTTPStatus.UPGRADE_REQUIRED, Message("handshake-not-websocket", reason=reason))
            await self._connect(websocket, request, handshake, await self._authenticator.authenticate(handshake))
        except OUTAGE:
            websocket.reject(HTTPStatus.SERVICE_UNAVAILABLE, "the database is not available")
        except HandshakeRefused as refusal:
            claimed, had_password = self._authenticator.claimed_id(handshake), handshake.password is not None
            attempt = RefusedAttempt(
                claimed, handshake.address, refusal.reason, handshake.path, had_password, refusal.password_hash
            )
            self._fault_log.record_refusal(attempt)
            websocket.reject(refusal.status, str(refusal))

    async def _connect(
        self, websocket: WebSocket, request: Request, handshake: HandshakeRequest, charger: AuthenticatedCharger
    ) -> None:
        """Complete the handshake of an authenticated charger, in place of any connection that it already has."""
        services, protocol = self._services, protocol_info(charger.version)
        # This write also shows that the database works, before the charger trusts us with its messages.
        record = await self._connection_writer.ask((charger.id, protocol))
        previous = self._live.get(charger.id)
        if record is None or self._closing or (previous and previous.number > record.number):
            websocket.reject(HTTPStatus.SERVICE_UNAVAILABLE, "this connection has been overtaken")
            return
        number, takeovers = record.number, 0
        if previous:
            previous.connection.close("the charger has connected again")
            takeovers = previous.takeovers + 1 if services.clock.monotonic() < previous.since + _TAKEOVER_SECONDS else 1
        compress = self._settings.ocpp_compression == "on" and charger.version != "1.6"
        if not websocket.accept(request, protocol.name if handshake.versions else None, compress=compress):
            await status.record_disconnection(services, charger.id, number, services.clock.now())
            return
        host = handshake.host or services.addresses.ocpp_url.split("/")[2]
        route = ConnectionRoute(f"{'https' if handshake.secure else 'http'}://{host}", charger.with_certificate)
        recorder = SessionRecorder(self._resources, charger.id, charger.ocpp_id)
        identity = charger.id, charger.ocpp_id, charger.version, charger.quirks
        station = Station(*identity, route, services, recorder, self._fault_log, self._tasks)
        connection = Connection(websocket, station, self._log, record, functools.partial(self._on_closed, number))
        self._live[charger.id] = _LiveConnection(number, connection, services.clock.monotonic(), takeovers)
        services.bus.publish(CHARGER_CONNECTED, (charger.id, number))
        logs.info("charger connected", charger=charger.ocpp_id, version=charger.version, address=handshake.address)
        record_repair = functools.partial(self._fault_log.record_repair, charger.id)
        if handshake.versions is None:
            record_repair("no-subprotocol", Message("repair-no-subprotocol", version=charger.version))
        if not charger.has_usual_path:
            record_repair("odd-path", handshake.path)
        if takeovers >= _TAKEOVERS_OF_A_SHARED_ID:
            record_repair("shared-id", Message("repair-shared-id", address=handshake.address))
            logs.warning("two devices may be using one id", charger=charger.ocpp_id, address=handshake.address)

    def _on_connected_elsewhere(self, connected: tuple[int, int]) -> None:
        charger_id, number = connected
        if (live := self._live.get(charger_id)) and live.number < number:
            live.connection.close("the charger has connected to another node")

    def _on_closed(self, number: int, connection: Connection) -> None:
        station = connection.station
        if (live := self._live.get(station.id)) and live.number == number:
            del self._live[station.id]
        if not self._closing:
            logs.info("charger disconnected", charger=station.ocpp_id)
            recording = self._record_disconnection(station.id, number, self._last_heard(connection))
            self._tasks.spawn_logged("marking a charger offline", recording)

    async def _record_disconnection(self, charger_id: int, number: int, last_heard: datetime) -> None:
        """Mark a charger offline, trying again for as long as the database is down."""
        while not self._closing:
            with contextlib.suppress(*OUTAGE):
                await status.record_disconnection(self._services, charger_id, number, last_heard)
                return
            await self._services.clock.sleep(5)

    def _last_heard(self, connection: Connection) -> datetime:
        silent_seconds = asyncio.get_running_loop().time() - connection.keepalive.heard_at
        return self._services.clock.now() - timedelta(seconds=silent_seconds)

    async def _ping_round(self) -> None:
        """Ping the silent connections, close the dead ones, and store when the others were last heard."""
        connections = [live.connection for live in self._live.values()]
        for first in range(0, len(connections), _PING_BATCH):
            if first:
                await asyncio.sleep(_REST_SECONDS)
            batch = connections[first : first + _PING_BATCH]
            heard = {each.station.id: self._last_heard(each) for each in batch if each.keepalive.heard_this_round}
            for connection in batch:
                if not connection.keepalive.next_round():
                    connection.close("nothing is heard from it")
            with contextlib.suppress(*OUTAGE):  # or the retries would count as rounds
                await status.record_last_seen(self._services.pool, heard)
