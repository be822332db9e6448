"""The chargers' ports."""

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
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.nodes import NODES_CHANGED
from csms.db.pool import OUTAGE
from csms.db.query_batcher import QueryBatcher
from csms.fleet import status
from csms.fleet.fault_log import RECENT_FRAMES, Attempt, FaultLog
from csms.fleet.topics import CHARGER_CONNECTED
from csms.gateway.adapters.station import ConnectionRoute, Station
from csms.gateway.connection import Connection
from csms.gateway.handshake.authentication import AuthenticatedCharger, Authenticator, HandshakeRefused
from csms.gateway.handshake.request import HandshakeRequest, id_in, path_of, read_caller, why_unreadable
from csms.gateway.rpc.message_log import MessageLog
from csms.gateway.transport.dispatch import ProtocolHandlers, open_connection
from csms.gateway.transport.keepalive import ROUND_SECONDS
from csms.gateway.transport.listener import accept_all
from csms.gateway.transport.websocket import WebSocket
from csms.services import Services
from csms.sessions.recorder import Recorder
from csms.sessions.resources import RecorderResources
from csms.settings import Settings

_DRAIN_SECONDS = 3
_AT_A_TIME, _REST_SECONDS = 200, 0.1  # in a round of pings, so that chargers are answered in between
# So many connections in a row that each replaced a live one within a minute are more than a bad line.
_TAKEOVERS_OF_A_SHARED_ID, _TAKEOVER_SECONDS = 3, 60


class _Live(NamedTuple):
    number: int
    connection: Connection
    since: float
    takeovers: int


class Gateway:
    def __init__(self, services: Services, settings: Settings, authorizer: Authorizer, journal: FaultLog) -> None:
        self._services, self._settings, self._journal = services, settings, journal
        self._answers, self._log = Tasks(), MessageLog()
        self._doorkeeper = Authenticator(services, self._answers, settings.ocpp_path)
        self._arrivals = QueryBatcher(self._answers, functools.partial(status.connected, services))
        self._desk = RecorderResources(services, authorizer, self._answers)
        self._live: dict[int, _Live] = {}
        self._closing = False
        services.bus.serve(RECENT_FRAMES, self._log.recent, key=services.node.id)
        services.bus.subscribe(CHARGER_CONNECTED, self._connected_elsewhere)

    @contextlib.asynccontextmanager
    async def serving(
        self, listeners: Mapping[socket.socket, ssl.SSLContext | None], files: Callable[[], asyncio.Protocol]
    ) -> AsyncIterator[None]:
        services, background = self._services, Tasks()
        await (sweep := functools.partial(status.mark_stranded_offline, services))()
        sweeper = PeriodicTask("marking chargers offline", sweep, services.clock, every_seconds=3600)
        services.bus.subscribe(NODES_CHANGED, sweeper.wake)
        background.spawn(sweeper.run())
        background.spawn(self._desk.readings.run())
        background.spawn(
            PeriodicTask("pinging", self._next_round, self._services.clock, every_seconds=ROUND_SECONDS).run()
        )
        rooms = ProtocolHandlers(
            lambda line: WebSocket(functools.partial(self._on_request, line)),
            files,
            lambda address, cause: self._journal.refused(Attempt("", address, cause)),
        )
        doors = Tasks()
        for listener, tls in listeners.items():
            doors.spawn(accept_all(listener, functools.partial(open_connection, rooms, tls), background))
        try:
            yield
        finally:
            self._closing = True
            await doors.close()
            for live in list(self._live.values()):
                live.connection.close("the server is stopping", CloseCode.GOING_AWAY)
            await self._answers.finish(_DRAIN_SECONDS)
            await self._answers.close()
            await background.close()

    def _on_request(self, first_line: str, websocket: WebSocket, request: Request | BaseException) -> None:
        address = str((websocket.extra_info("peername") or ["unknown"])[0])
        if isinstance(request, BaseException):
            path = path_of(first_line.partition(" ")[2].rpartition(" HTTP/")[0])
            self._journal.refused(
                Attempt(id_in(path, self._doorkeeper.prefix), address, why_unreadable(request, path), path)
            )
        elif not self._closing:
            caller = read_caller(request, address, websocket.extra_info("ssl_object"), self._settings.trusted_proxy)
            self._answers.spawn_logged("admitting a charger", self._admit(websocket, request, caller))

    async def _admit(self, websocket: WebSocket, request: Request, caller: HandshakeRequest) -> None:
        try:
            if fault := websocket.fault_in(request):
                cause = "it speaks HTTP/1.0" if isinstance(fault, InvalidProtocol) else str(fault)
                raise HandshakeRefused(
                    HTTPStatus.UPGRADE_REQUIRED, f"not a WebSocket, but this port is for chargers: {cause}"
                )
            await self._connect(websocket, request, caller, await self._doorkeeper.admit(caller))
        except OUTAGE:
            websocket.reject(HTTPStatus.SERVICE_UNAVAILABLE, "the database is not available")
        except HandshakeRefused as refusal:
            claimed, had_password = self._doorkeeper.claimed_id(caller), caller.password is not None
            self._journal.refused(
                Attempt(claimed, caller.address, str(refusal), caller.path, had_password, refusal.password_hash)
            )
            websocket.reject(refusal.status, str(refusal))

    async def _connect(
        self, websocket: WebSocket, request: Request, caller: HandshakeRequest, charger: AuthenticatedCharger
    ) -> None:
        services = self._services
        # This write also shows that the database works, before the charger trusts us with its messages.
        stored = await self._arrivals.ask((charger.id, f"ocpp{charger.version}"))
        rival = self._live.get(charger.id)
        if stored is None or self._closing or (rival and rival.number > stored.number):
            websocket.reject(HTTPStatus.SERVICE_UNAVAILABLE, "this connection has been overtaken")
            return
        number, takeovers = stored.number, 0
        if rival:
            rival.connection.close("the charger has connected again")
            takeovers = rival.takeovers + 1 if services.clock.tick() < rival.since + _TAKEOVER_SECONDS else 1
        compress = self._settings.ocpp_compression == "on" and charger.version != "1.6"
        if not websocket.accept(request, f"ocpp{charger.version}" if caller.versions else None, compress=compress):
            await status.disconnected(services, charger.id, number, services.clock.now())
            return
        host = caller.host or services.addresses.ocpp_url.split("/")[2]
        route = ConnectionRoute(f"{'https' if caller.secure else 'http'}://{host}", charger.with_certificate)
        recorder = Recorder(self._desk, charger.id, charger.ocpp_id)
        station = Station(
            charger.id,
            charger.ocpp_id,
            charger.version,
            charger.quirks,
            route,
            services,
            recorder,
            self._journal,
            self._answers,
        )
        connection = Connection(websocket, station, self._log, stored, functools.partial(self._on_closed, number))
        self._live[charger.id] = _Live(number, connection, services.clock.tick(), takeovers)
        services.bus.publish(CHARGER_CONNECTED, (charger.id, number))
        logs.info("charger connected", charger=charger.ocpp_id, version=charger.version, address=caller.address)
        if caller.versions is None:
            self._journal.repaired(charger.id, "no-subprotocol", f"it is taken to speak {charger.version}")
        if not charger.has_usual_path:
            self._journal.repaired(charger.id, "odd-path", caller.path)
        if takeovers >= _TAKEOVERS_OF_A_SHARED_ID:
            self._journal.repaired(
                charger.id, "shared-id", f"two devices may be using this id; one is at {caller.address}"
            )
            logs.warning("two devices may be using one id", charger=charger.ocpp_id, address=caller.address)

    def _connected_elsewhere(self, news: tuple[int, int]) -> None:
        if (live := self._live.get(news[0])) and live.number < news[1]:
            live.connection.close("the charger has connected to another node")

    def _on_closed(self, number: int, connection: Connection) -> None:
        station = connection.station
        if (live := self._live.get(station.id)) and live.number == number:
            del self._live[station.id]
        if not self._closing:
            logs.info("charger disconnected", charger=station.ocpp_id)
            departure = self._record_departure(station.id, number, self._last_heard(connection))
            self._answers.spawn_logged("marking a charger offline", departure)

    async def _record_departure(self, charger_id: int, number: int, last_heard: datetime) -> None:
        while not self._closing:
            with contextlib.suppress(*OUTAGE):
                await status.disconnected(self._services, charger_id, number, last_heard)
                return
            await self._services.clock.sleep(5)

    def _last_heard(self, connection: Connection) -> datetime:
        return self._services.clock.now() - timedelta(
            seconds=asyncio.get_running_loop().time() - connection.pulse.heard_at
        )

    async def _next_round(self) -> None:
        connections = [live.connection for live in self._live.values()]
        for first in range(0, len(connections), _AT_A_TIME):
            if first:
                await asyncio.sleep(_REST_SECONDS)
            some = connections[first : first + _AT_A_TIME]
            heard = {each.station.id: self._last_heard(each) for each in some if each.pulse.heard_this_round}
            for connection in some:
                if not connection.pulse.next_round():
                    connection.close("nothing is heard from it")
            with contextlib.suppress(*OUTAGE):  # or the retries would count as rounds
                await status.seen(self._services.pool, heard)
