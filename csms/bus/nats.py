"""The bus between several nodes, over NATS. Every node hears all news, in batches."""

import asyncio
import contextlib
import hashlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import orjson
from nats import errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from csms.bus import Bus, CutOff, Message, NobodyServes, NoReply, Reply, Service, Topic, Unsubscribe
from csms.bus.codec import codecs_of
from csms.bus.directory import Directory
from csms.bus.encryption import MessageCipher, nonce_of
from csms.common import logs
from csms.common.errors import Failure

_GATHER_SECONDS, _MAX_IN_A_BATCH = 0.005, 1000
_REMIND_SECONDS, _CONNECT_SECONDS = 30, 5
_TO_ALL = b"all"


@contextlib.asynccontextmanager
async def nats_bus(url: str, node: str, key: bytes) -> AsyncIterator[Bus]:
    """Only nodes with the same key hear each other."""
    bus = NatsBus(node, key)
    try:
        await bus.connect(url)
        yield bus
    finally:
        await bus.close()


class NatsBus(Bus):
    def __init__(self, node: str, key: bytes) -> None:
        super().__init__()
        self._node, self._seal, self._directory = node.replace(" ", "-"), MessageCipher(key), Directory()
        self._prefix = f"fairamp.{hashlib.sha256(key).hexdigest()[:16]}"
        self._client, self._fault = Client(), ""
        self._outgoing: list[tuple[Any, ...]] = []
        # By name: those that this node listens to or serves, and so knows the types of.
        self._topics: dict[str, Topic[Any]] = {}
        self._services: dict[str, Service[Any, Any]] = {}
        self._waiting = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()

    async def connect(self, url: str) -> None:
        """Its faults never repeat the URL, which may hold a password."""
        try:
            async with asyncio.timeout(_CONNECT_SECONDS):
                await self._client.connect(
                    url.split(","),
                    name=self._node,
                    no_echo=True,
                    max_reconnect_attempts=-1,
                    reconnect_time_wait=1,
                    ping_interval=3,
                    error_cb=self._failed,
                    reconnected_cb=self._greet,
                )
        except (errors.Error, OSError, ValueError) as error:
            raise Failure(f"cannot reach NATS: {self._fault or type(error).__name__}") from None
        await self._client.subscribe(f"{self._prefix}.all", cb=self._hear)
        await self._client.subscribe(f"{self._prefix}.{self._node}", cb=self._take_request)
        self._spawn(self._keep_sending())
        self._spawn(self._keep_reminding())
        await self._greet()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        if self._client.is_connected:
            self._tell("serving", [])
            await self._send()
        with contextlib.suppress(errors.Error, OSError):
            await self._client.close()

    def publish(self, topic: Topic[Message], message: Message, *, key: int = 0) -> None:
        super().publish(topic, message, key=key)
        self._tell("news", topic.name, key, codecs_of(topic)[0].encode(message))

    def subscribe(self, topic: Topic[Message], listener: Callable[[Message], None], *, key: int = 0) -> Unsubscribe:
        self._topics[topic.name] = topic
        return super().subscribe(topic, listener, key=key)

    def serve(
        self, service: Service[Message, Reply], server: Callable[[Message], Awaitable[Reply]], *, key: int
    ) -> Unsubscribe:
        subject, stop_serving = (service.name, key), super().serve(service, server, key=key)
        self._services[service.name] = service

        def announce(since: int | None) -> None:
            self._directory.note(self._node, subject, since)
            self._tell("serves", *subject, since)

        def unsubscribe() -> None:
            stop_serving()
            if not self.serves(service, key=key):
                announce(None)

        announce(time.time_ns())
        return unsubscribe

    async def request(
        self, service: Service[Message, Reply], message: Message, *, key: int, seconds: float = 5
    ) -> Reply:
        node = self._directory.newest((service.name, key))
        if node in (None, self._node):
            return await super().request(service, message, key=key)
        assert node
        if not self._client.is_connected:
            raise CutOff("another node has to answer this, and NATS cannot be reached")
        message_codec, reply_codec = codecs_of(service)
        question = self._seal.close(orjson.dumps((service.name, key, message_codec.encode(message))), node.encode())
        try:
            answer = await self._client.request(f"{self._prefix}.{node}", question, seconds)
            outcome, text = orjson.loads(self._seal.open(answer.data, nonce_of(question)))
            if outcome == "done":
                reply: Reply = reply_codec.decode(text)
                return reply
        except errors.NoRespondersError:
            self._directory.replace(node, {})
            raise NobodyServes from None
        except (errors.Error, OSError, ValueError):
            raise NoReply("another node has to answer this, and has not") from None
        raise NobodyServes if outcome == "nobody" else NoReply("another node failed at this; see its log")

    def _tell(self, *item: Any) -> None:
        """News is dropped while NATS is away. It would be stale, and listeners also look for themselves."""
        if self._client.is_connected:
            self._outgoing.append(item)
            self._waiting.set()

    async def _keep_sending(self) -> None:
        while await self._waiting.wait():
            self._waiting.clear()
            await self._send()
            await asyncio.sleep(_GATHER_SECONDS)

    async def _send(self) -> None:
        items, self._outgoing = self._outgoing, []
        batches = [items[first : first + _MAX_IN_A_BATCH] for first in range(0, len(items), _MAX_IN_A_BATCH)]
        for batch in batches:
            try:
                await self._client.publish(
                    f"{self._prefix}.all", self._seal.close(orjson.dumps((self._node, batch)), _TO_ALL)
                )
            except (errors.Error, OSError) as error:
                await self._failed(error)

    async def _hear(self, sealed: Msg) -> None:
        node, items = orjson.loads(self._seal.open(sealed.data, _TO_ALL))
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
                    self._directory.note(node, (name, key), since)
                case ["serving", served]:
                    self._directory.replace(node, {(name, key): since for name, key, since in served})
                case ["hello"]:
                    self._remind()

    async def _take_request(self, request: Msg) -> None:
        async def answer(name: str, key: int, text: str) -> None:
            try:
                reply = "done", await self._carry_out(name, key, text)
            except NobodyServes:
                reply = "nobody", ""
            except Exception:
                logs.exception("a request from another node failed", service=name)
                reply = "failed", ""
            try:
                await self._client.publish(request.reply, self._seal.close(orjson.dumps(reply), nonce_of(request.data)))
            except (errors.Error, OSError) as error:
                await self._failed(error)

        self._spawn(answer(*orjson.loads(self._seal.open(request.data, self._node.encode()))))

    async def _carry_out(self, name: str, key: int, text: str) -> str:
        if (service := self._services.get(name)) is None:
            raise NobodyServes
        message_codec, reply_codec = codecs_of(service)
        return reply_codec.encode(await super().request(service, message_codec.decode(text), key=key))

    async def _greet(self) -> None:
        if self._fault:
            logs.info("NATS is reached again")
        self._fault = ""
        self._tell("hello")
        self._remind()

    def _remind(self) -> None:
        self._tell("serving", [(*subject, since) for subject, since in self._directory.served_by(self._node).items()])

    async def _keep_reminding(self) -> None:
        while True:
            await asyncio.sleep(_REMIND_SECONDS)
            self._remind()

    async def _failed(self, error: Exception) -> None:
        fault = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if fault != self._fault and self._tasks:
            logs.warning("trouble with NATS", cause=fault)
        self._fault = fault

    def _spawn(self, work: Awaitable[None]) -> None:
        task = asyncio.ensure_future(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
