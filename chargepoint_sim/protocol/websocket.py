"""A charger's WebSocket, with whatever faults are switched on."""

import contextlib
import json
from collections.abc import AsyncIterator, Collection

from websockets.asyncio.client import ClientConnection, connect
from websockets.frames import Opcode
from websockets.typing import Subprotocol

from chargepoint_sim.faults import FAULTS
from chargepoint_sim.identity import Identity
from chargepoint_sim.rewrites import Payload


class ConnectionRejected(Exception):
    """A charger cannot connect to the central system, or cannot boot there."""


class FaultyWebSocket:
    """The socket that the `ocpp` library uses. Faults make it rewrite outgoing calls and drop incoming ones."""

    def __init__(self, connection: ClientConnection, faults: Collection[str]) -> None:
        self.connection = connection
        self.drops_calls = self.drops_until_reply = False
        self._rewrites = [rewrite for name in faults if (rewrite := FAULTS[name].rewrite)]
        self._memory: Payload = {}

    async def send(self, text: str) -> None:
        """Send a frame, after any extra frames that its rewrites add."""
        if self._rewrites and (frame := json.loads(text))[0] == 2:
            for rewrite in self._rewrites:
                for extra in rewrite(frame[2], frame[3], self._memory) or []:
                    await self.connection.send(extra)
            text = json.dumps(frame)
        await self.connection.send(text)

    async def recv(self) -> str | bytes:
        """Return the next frame that is not dropped."""
        while True:
            text = await self.connection.recv()
            if not (self.drops_calls and json.loads(text)[0] == 2):
                if self.drops_until_reply:
                    self.drops_calls = self.drops_until_reply = False
                return text


@contextlib.asynccontextmanager
async def open_websocket(
    url: str, charger_id: str, identity: Identity, version: str, faults: Collection[str]
) -> AsyncIterator[FaultyWebSocket]:
    """Connect to a central system, with the faults of the handshake that are switched on."""
    if "odd-path" in faults:
        url = "/4/".join(url.rsplit("/", 1))
    offered = [] if "no-subprotocol" in faults else ["2.0.1", version] if "wrong-version" in faults else [version]
    async with contextlib.AsyncExitStack() as stack:
        for _ in range(2 if "stale-connection" in faults else 1):
            opening = connect(
                url,
                subprotocols=[Subprotocol(f"ocpp{each}") for each in offered] or None,
                additional_headers=identity.headers(charger_id, as_bytes="binary-password" in faults),
                ssl=identity.tls() if url.startswith("wss:") else None,
                compression=None,
                close_timeout=1,
                open_timeout=30,
                proxy=None,
            )
            connection = await stack.enter_async_context(opening)
        if offered and connection.subprotocol is None:
            raise ConnectionRejected(f"the central system does not speak OCPP {version}")
        if "no-pong" in faults:
            send_frame = connection.protocol.send_frame
            connection.protocol.send_frame = lambda frame: None if frame.opcode is Opcode.PONG else send_frame(frame)  # type: ignore[method-assign]
        yield FaultyWebSocket(connection, faults)
