"""The bus between several nodes, over NATS. Every node receives all published messages, in batches."""

import asyncio
import contextlib
import hashlib
import time
from collections.abc import AsyncIterator, Callable
from typing import Any

import orjson
from nats import errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from csms.bus import Body, Bus, Endpoint, Handler, NoReply, NoResponder, NotSent, Reply, Topic, Unsubscribe
from csms.bus.codec import codecs_of
from csms.bus.directory import ServiceDirectory
from csms.bus.encryption import MessageCipher, nonce_of
from csms.common import logs
from csms.common.errors import Failure
from csms.common.tasks import Tasks

_BATCH_SECONDS, _MAX_BATCH = 0.005, 1000
_ANNOUNCE_SECONDS, _CONNECT_SECONDS = 30, 5
_TO_ALL = b"all"


@contextlib.asynccontextmanager
async def nats_bus(url: str, node: str, key: bytes) -> AsyncIterator[Bus]:
    """Connect to NATS for as long as the block lasts. Only nodes with the same key hear each other."""
    bus = NatsBus(node, key)
    try:
        await bus.connect(url)
        yield bus
    finally:
        await bus.close()


class NatsBus(Bus):
    """A bus that also reaches the listeners and handlers of other nodes."""

    def __init__(self, node: str, key: bytes) -> None:
        super().__init__()
        self._node, self._cipher, self._directory = node.replace(" ", "-"), MessageCipher(key), ServiceDirectory()
        self._prefix = f"fairamp.{hashlib.sha256(key).hexdigest()[:16]}"
        self._client, self._last_error = Client(), ""
        self._outgoing: list[tuple[Any, ...]] = []
        # By name: those that this node listens to or serves, and so knows the types of.
        self._topics: dict[str, Topic[Any]] = {}
        self._endpoints: dict[str, Endpoint[Any, Any]] = {}
        self._has_outgoing = asyncio.Event()
        self._tasks, self._is_running = Tasks(), False

    async def connect(self, url: str) -> None:
        """Connect and begin to listen. An error never repeats the URL, which may hold a password."""
        try:
            async with asyncio.timeout(_CONNECT_SECONDS):
                await self._client.connect(
                    url.split(","),
                    name=self._node,
                    no_echo=True,
                    max_reconnect_attempts=-1,
                    reconnect_time_wait=1,
                    ping_interval=3,
                    error_cb=self._on_error,
                    reconnected_cb=self._on_connected,
                )
        except (errors.Error, OSError, ValueError) as error:
            raise Failure("nats-unreachable", reason=self._last_error or type(error).__name__) from None
        await self._client.subscribe(f"{self._prefix}.all", cb=self._on_broadcast)
        await self._client.subscribe(f"{self._prefix}.{self._node}", cb=self._on_request)
        self._is_running = True
        self._tasks.spawn(self._keep_sending())
        self._tasks.spawn(self._keep_announcing())
        await self._on_connected()

    async def close(self) -> None:
        """Tell the other nodes that this one serves nothing, and disconnect."""
        self._is_running = False
        await self._tasks.close()
        if self._client.is_connected:
            self._broadcast("serving", [])
            await self._send()
        with contextlib.suppress(errors.Error, OSError):
            await self._client.close()

    def publish(self, topic: Topic[Body], message: Body, *, key: int = 0) -> None:
        super().publish(topic, message, key=key)
        self._broadcast("news", topic.name, key, codecs_of(topic)[0].encode(message))

    def subscribe(self, topic: Topic[Body], listener: Callable[[Body], None], *, key: int = 0) -> Unsubscribe:
        self._topics[topic.name] = topic
        return super().subscribe(topic, listener, key=key)

    def serve(self, endpoint: Endpoint[Body, Reply], handler: Handler[Body, Reply], *, key: int) -> Unsubscribe:
        subject, stop_serving = (endpoint.name, key), super().serve(endpoint, handler, key=key)
        self._endpoints[endpoint.name] = endpoint

        def announce(since: int | None) -> None:
            self._directory.update(self._node, subject, since)
            self._broadcast("serves", *subject, since)

        def unsubscribe() -> None:
            stop_serving()
            if not self.serves(endpoint, key=key):
                announce(None)

        announce(time.time_ns())
        return unsubscribe

    async def request(self, endpoint: Endpoint[Body, Reply], message: Body, *, key: int, seconds: float = 5) -> Reply:
        node = self._directory.newest((endpoint.name, key))
        if node is None or node == self._node:
            return await super().request(endpoint, message, key=key)
        if not self._client.is_connected:
            raise NotSent("node-cut-off")
        message_codec, reply_codec = codecs_of(endpoint)
        request = self._cipher.encrypt(orjson.dumps((endpoint.name, key, message_codec.encode(message))), node.encode())
        try:
            answer = await self._client.request(f"{self._prefix}.{node}", request, seconds)
            outcome, text = orjson.loads(self._cipher.decrypt(answer.data, nonce_of(request)))
            if outcome == "done":
                reply: Reply = reply_codec.decode(text)
                return reply
        except errors.NoRespondersError:
            self._directory.replace(node, {})
            raise NoResponder from None
        except (errors.Error, OSError, ValueError):
            raise NoReply("node-did-not-reply") from None
        raise NoResponder if outcome == "nobody" else NoReply("node-failed")

    def _broadcast(self, *item: Any) -> None:
        """Queue an item for all nodes. While NATS is away it is dropped, since it would arrive stale."""
        if self._client.is_connected:
            self._outgoing.append(item)
            self._has_outgoing.set()

    async def _keep_sending(self) -> None:
        while await self._has_outgoing.wait():
            self._has_outgoing.clear()
            await self._send()
            await asyncio.sleep(_BATCH_SECONDS)

    async def _send(self) -> None:
        items, self._outgoing = self._outgoing, []
        for first in range(0, len(items), _MAX_BATCH):
            await self._post(f"{self._prefix}.all", (self._node, items[first : first + _MAX_BATCH]), _TO_ALL)

    async def _post(self, address: str, content: object, purpose: bytes) -> None:
        try:
            await self._client.publish(address, self._cipher.encrypt(orjson.dumps(content), purpose))
        except (errors.Error, OSError) as error:
            await self._on_error(error)

    async def _on_broadcast(self, received: Msg) -> None:
        node, items = orjson.loads(self._cipher.decrypt(received.data, _TO_ALL))
        if node == self._node:  # NATS echoes nothing, so somebody has repeated it
            return
        for item in items:
            match item:
                case ["news", name, key, text] if (name, key) in self._listeners:
                    try:
                        self._deliver((name, key), codecs_of(self._topics[name])[0].decode(text))
                    except ValueError:  # its text could quote a secret
                        logs.warning("another node's news could not be read", topic=name)
                case ["serves", name, key, since]:
                    self._directory.update(node, (name, key), since)
                case ["serving", served]:
                    self._directory.replace(node, {(name, key): since for name, key, since in served})
                case ["hello"]:
                    self._announce_endpoints()

    async def _on_request(self, request: Msg) -> None:
        async def answer(name: str, key: int, text: str) -> None:
            try:
                reply = "done", await self._handle(name, key, text)
            except NoResponder:
                reply = "nobody", ""
            except Exception:
                logs.exception("a request from another node failed", service=name)
                reply = "failed", ""
            await self._post(request.reply, reply, nonce_of(request.data))

        self._tasks.spawn(answer(*orjson.loads(self._cipher.decrypt(request.data, self._node.encode()))))

    async def _handle(self, name: str, key: int, text: str) -> str:
        if (endpoint := self._endpoints.get(name)) is None:
            raise NoResponder
        message_codec, reply_codec = codecs_of(endpoint)
        return reply_codec.encode(await super().request(endpoint, message_codec.decode(text), key=key))

    async def _on_connected(self) -> None:
        if self._last_error:
            logs.info("NATS is reached again")
        self._last_error = ""
        self._broadcast("hello")
        self._announce_endpoints()

    def _announce_endpoints(self) -> None:
        served = self._directory.served_by(self._node)
        self._broadcast("serving", [(*subject, since) for subject, since in served.items()])

    async def _keep_announcing(self) -> None:
        while True:
            await asyncio.sleep(_ANNOUNCE_SECONDS)
            self._announce_endpoints()

    async def _on_error(self, error: Exception) -> None:
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if reason != self._last_error and self._is_running:
            logs.warning("trouble with NATS", cause=reason)
        self._last_error = reason
