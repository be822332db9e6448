"""What a charger needs of an OCPP version, on the `ocpp` library's `ChargePoint`."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeVar, cast

from ocpp import routing
from ocpp.charge_point import ChargePoint

from chargepoint_sim.connector import Connector, Sample, Transaction
from chargepoint_sim.hardware import Hardware
from chargepoint_sim.identity import Identity

Method = TypeVar("Method")

# The library has no type annotations. They are supplied here, so that the rest is checked.
on = cast("Callable[[str], Callable[[Method], Method]]", routing.on)


@dataclass
class TransactionMessage:
    """A transaction's message, as it was when it happened. It waits in a queue until it is answered."""

    kind: Literal["Started", "Updated", "Ended"]
    connector: int
    transaction: Transaction
    number: int
    timestamp: str
    samples: list[Sample]  # the first is the register
    status: str
    offline: bool
    reason: str | None
    token_status: str | None = None
    done: asyncio.Event = field(default_factory=asyncio.Event)


class FollowUpActions(Protocol):
    async def trigger(self, message: str, number: int | None) -> None: ...
    async def update_firmware(self, url: str, request_id: int | None) -> None: ...
    async def upload_log(self, url: str, request_id: int | None) -> None: ...


class ChargerControls(Protocol):
    """What a central system can make a charger do."""

    id: str
    hardware: Hardware
    identity: Identity

    @property
    def errands(self) -> FollowUpActions: ...

    def after_reply(self, work: Coroutine[Any, Any, object]) -> None:
        """Begin it once the present call has been answered."""

    def start_remotely(self, number: int, token: str, remote_start_id: int | None) -> bool: ...
    def stop_remotely(self, transaction_id: int | str) -> bool: ...
    def configure(self, name: str, value: str) -> bool: ...
    def clear_cache(self) -> bool: ...
    def has_queued(self, transaction_id: str) -> bool: ...
    async def reboot(self, *, when_idle: bool = False) -> None: ...
    async def report(self, number: int | None = None) -> None: ...


class OcppClient(ChargePoint, ABC):
    def __init__(self, socket: object, controls: ChargerControls) -> None:
        super().__init__(controls.id, socket)  # type: ignore[no-untyped-call]
        self._controls, self._hardware, self._identity = controls, controls.hardware, controls.identity
        self.has_replied = asyncio.Event()

    async def route_message(self, raw_msg: str) -> None:
        self.has_replied.clear()
        try:
            await super().route_message(raw_msg)  # type: ignore[no-untyped-call]
        finally:
            self.has_replied.set()

    async def receive(self) -> None:
        """Until the connection ends."""
        await self.start()  # type: ignore[no-untyped-call]

    async def _request(self, request: object, token: str = "") -> Any:
        # A Service token is an extension, which the schemas before 2.1 have no room for.
        unchecked = is_service_token(token)
        task = asyncio.current_task()
        cancellations = task.cancelling() if task else 0
        reply = await self.call(request, suppress=False, skip_schema_validation=unchecked)  # type: ignore[no-untyped-call]
        # The library waits with `wait_for`, which before Python 3.12 drops a cancellation that comes with the reply.
        if task and task.cancelling() > cancellations:
            raise asyncio.CancelledError
        return reply

    @abstractmethod
    async def boot(self) -> tuple[str, int, str]:
        """The registration status, the interval and the time."""

    @abstractmethod
    async def heartbeat(self) -> None: ...

    @abstractmethod
    async def report_status(self, connector: Connector) -> None: ...

    @abstractmethod
    async def report_meter(self, connector: Connector) -> None:
        """Outside a transaction."""

    @abstractmethod
    async def authorize(self, token: str) -> str: ...

    @abstractmethod
    async def deliver(self, event: TransactionMessage) -> str | None:
        """The central system's word on the token, if it gives one."""

    @abstractmethod
    async def report_firmware(self, status: str, request_id: int | None) -> None: ...

    @abstractmethod
    async def report_log(self, status: str, request_id: int | None) -> None: ...

    @abstractmethod
    async def request_certificate(self, csr: str) -> None: ...


def reply_status(accepted: bool) -> str:
    return "Accepted" if accepted else "Rejected"


def is_service_token(token: str) -> bool:
    return token.startswith("{")
