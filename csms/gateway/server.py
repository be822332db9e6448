"""The chargers' port."""

import asyncio
import contextlib
import functools
import socket
from collections.abc import AsyncIterator
from http import HTTPStatus

from websockets.frames import CloseCode
from websockets.http11 import Request

from csms import logs
from csms.access.authorizer import Authorizer
from csms.fleet import presence
from csms.gateway import handshake
from csms.gateway.adapter import HEARTBEAT_SECONDS, Station
from csms.gateway.connection import Connection
from csms.gateway.handshake import Refusal
from csms.gateway.versions import ADAPTERS
from csms.gateway.websocket import WebSocket
from csms.operations.context import Services
from csms.sessions.readings import STORE_READINGS
from csms.sessions.recorder import Recorder
from csms.store.batch import BatchWriter
from csms.store.database import OUTAGE
from csms.tasks import Routine, Tasks

BACKLOG = 4096

_ROUND_SECONDS = 60
# Some firmware answers no ping, so only two missed heartbeats show that a charger is gone.
_MOST_SILENT_ROUNDS = 2 * HEARTBEAT_SECONDS // _ROUND_SECONDS + 1
_DRAIN_SECONDS = 3


class Gateway:
    def __init__(self, services: Services, authorizer: Authorizer, *, compression: bool) -> None:
        self._services, self._authorizer, self._compression = services, authorizer, compression
        self._readings = BatchWriter(services.pool, STORE_READINGS)
        self._connections: dict[int, tuple[int, Connection]] = {}
        self._answers = Tasks()
        self._closing = False

    @contextlib.asynccontextmanager
    async def serving(self, listener: socket.socket) -> AsyncIterator[None]:
        await presence.mark_all_offline(self._services.pool)
        background = Tasks()
        background.spawn(self._readings.run())
        background.spawn(Routine("pinging", self._ping, self._services.clock, every_seconds=_ROUND_SECONDS).run())
        loop = asyncio.get_running_loop()
        server = await loop.create_server(lambda: WebSocket(self._on_request), sock=listener, backlog=BACKLOG)
        try:
            yield
        finally:
            server.close()
            self._closing = True
            for _, connection in list(self._connections.values()):
                connection.close("the server is stopping", CloseCode.GOING_AWAY)
            await self._answers.finish(_DRAIN_SECONDS)
            await self._answers.close()
            await background.close()

    def _on_request(self, websocket: WebSocket, request: Request) -> None:
        if not self._closing:
            self._answers.spawn(self._admit(websocket, request))

    async def _admit(self, websocket: WebSocket, request: Request) -> None:
        try:
            try:
                await self._connect(websocket, request)
            except OUTAGE:
                raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, "the database is not available") from None
        except Refusal as refusal:
            logs.warning(
                "connection refused", charger=handshake.claimed_id(request), address=websocket.address, cause=refusal
            )
            websocket.reject(refusal.status, str(refusal))

    async def _connect(self, websocket: WebSocket, request: Request) -> None:
        if not websocket.is_upgrade(request):
            raise Refusal(HTTPStatus.UPGRADE_REQUIRED, "this port is for chargers, which connect by WebSocket")
        charger = await handshake.authenticate(self._services, request)
        offered = handshake.offered_subprotocols(request)
        subprotocol = handshake.choose_subprotocol(offered)
        if offered and subprotocol is None:
            # OCPP-J: complete the handshake without a subprotocol, then close.
            if websocket.accept(request, None, compress=False):
                websocket.close(CloseCode.PROTOCOL_ERROR, "no common OCPP version")
            raise Refusal(HTTPStatus.BAD_REQUEST, f"it offers only {', '.join(offered)[:100]}")
        adapter = ADAPTERS[subprotocol or "ocpp1.6"]  # old firmware offers none

        # This write also shows that the database works, before the charger trusts us with its messages.
        number = await presence.connected(self._services, charger.id, f"ocpp{adapter.version}")
        if number is None:
            raise Refusal(HTTPStatus.NOT_FOUND, "there is no charger with this id")
        rival_number, rival = self._connections.get(charger.id, (0, None))
        if rival_number > number or self._closing:
            raise Refusal(
                HTTPStatus.SERVICE_UNAVAILABLE, "a newer connection has taken over, or the server is stopping"
            )
        if rival:
            rival.close("the charger has connected again")
        if not websocket.accept(request, subprotocol, compress=self._compression and adapter.version != "1.6"):
            await presence.disconnected(self._services, charger.id, number)
            return
        recorder = Recorder(self._services, self._authorizer, self._readings, charger.id, charger.ocpp_id)
        station = Station(charger.id, charger.ocpp_id, self._services, recorder)
        on_closed = functools.partial(self._on_closed, number)
        self._connections[charger.id] = number, Connection(websocket, station, adapter, self._answers, on_closed)
        logs.info("charger connected", charger=charger.ocpp_id, version=adapter.version, address=websocket.address)

    def _on_closed(self, number: int, connection: Connection) -> None:
        station = connection.station
        if self._connections.get(station.id) == (number, connection):
            del self._connections[station.id]
        if not self._closing:
            logs.info("charger disconnected", charger=station.ocpp_id)
            self._answers.spawn(self._record_departure(station.id, number))

    async def _record_departure(self, charger_id: int, number: int) -> None:
        while not self._closing:
            with contextlib.suppress(*OUTAGE):
                await presence.disconnected(self._services, charger_id, number)
                return
            await self._services.clock.sleep(5)

    async def _ping(self) -> None:
        for _, connection in list(self._connections.values()):
            connection.silent_rounds += 1
            if connection.silent_rounds > _MOST_SILENT_ROUNDS:
                connection.close("nothing was heard from it for two heartbeats")
            elif connection.silent_rounds > 1:
                connection.ping()
