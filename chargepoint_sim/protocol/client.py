"""What a charger and an OCPP version need of each other. It builds on the `ocpp` library's `ChargePoint`."""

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
    """The start, an update or the end of a transaction, as it was at that time. It is queued until it is answered."""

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
    signed: dict[str, str] | None = None  # the register, as a `SignedMeterValueType`
    done: asyncio.Event = field(default_factory=asyncio.Event)


class FollowUpActions(Protocol):
    """The work that a charger does after it has answered a call."""

    async def trigger(self, message: str, number: int | None) -> None:
        """Send the message that a TriggerMessage asks for, for one connector or for all."""

    async def update_firmware(self, url: str, request_id: int | None) -> None:
        """Download and install firmware, and report each step."""

    async def upload_log(self, url: str, request_id: int | None) -> None:
        """Upload a diagnostics file, and report how that went."""


class ChargerControls(Protocol):
    """What a central system can make a charger do."""

    id: str
    hardware: Hardware
    identity: Identity

    @property
    def follow_ups(self) -> FollowUpActions:
        """The work that follows a reply."""

    def after_reply(self, work: Coroutine[Any, Any, object]) -> None:
        """Start `work` once the present call has been answered."""

    def start_remotely(self, number: int, token: str, remote_start_id: int | None) -> bool:
        """Start a transaction if a car waits at the connector, and return whether one does."""

    def stop_remotely(self, transaction_id: int | str) -> bool:
        """Stop a transaction, and return whether it was running."""

    def configure(self, name: str, value: str) -> bool:
        """Change a setting or the password, and return whether the value was accepted."""

    def clear_cache(self) -> bool:
        """Clear the authorization cache, and return whether the charger accepts the call."""

    def has_queued(self, transaction_id: str) -> bool:
        """Return whether messages of a transaction wait to be sent."""

    async def reboot(self, *, when_idle: bool = False) -> None:
        """Restart, at once or when no transaction runs."""

    async def report(self, number: int | None = None) -> None:
        """Send a meter reading for the transaction on one connector, or on all."""


class OcppClient(ChargePoint, ABC):
    """One connection in one OCPP version. A subclass sends that version's messages, and answers its calls."""

    def __init__(self, socket: object, controls: ChargerControls) -> None:
        super().__init__(controls.id, socket)  # type: ignore[no-untyped-call]
        self._controls, self._hardware, self._identity = controls, controls.hardware, controls.identity
        self.has_replied = asyncio.Event()

    async def route_message(self, raw_msg: str) -> None:
        """Handle a frame, and set `has_replied` afterwards."""
        self.has_replied.clear()
        try:
            await super().route_message(raw_msg)  # type: ignore[no-untyped-call]
        finally:
            self.has_replied.set()

    async def receive(self) -> None:
        """Handle incoming frames until the connection ends."""
        await self.start()  # type: ignore[no-untyped-call]

    async def _request(self, request: object, token: str = "") -> Any:
        """Send a call and return its reply. `token` is the token in the call, if it has one."""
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
        """Send BootNotification. Return the registration status, the interval and the central system's time."""

    @abstractmethod
    async def heartbeat(self) -> None:
        """Send a heartbeat."""

    @abstractmethod
    async def report_status(self, connector: Connector) -> None:
        """Send a connector's status."""

    @abstractmethod
    async def report_meter(self, connector: Connector) -> None:
        """Send a meter reading outside a transaction."""

    @abstractmethod
    async def authorize(self, token: str) -> str:
        """Ask whether a token may charge, and return its status."""

    @abstractmethod
    async def deliver(self, event: TransactionMessage) -> str | None:
        """Send a transaction's message. Return the token's status, if the reply has one."""

    @abstractmethod
    async def report_firmware(self, status: str, request_id: int | None) -> None:
        """Send the status of a firmware update."""

    @abstractmethod
    async def report_log(self, status: str, request_id: int | None) -> None:
        """Send the status of a log upload."""

    @abstractmethod
    async def request_certificate(self, csr: str) -> None:
        """Ask the central system to sign a certificate."""


def reply_status(accepted: bool) -> str:
    """Return OCPP's word for yes or no."""
    return "Accepted" if accepted else "Rejected"


def is_service_token(token: str) -> bool:
    """Return whether a token is ISPCP's Service token, which is JSON."""
    return token.startswith("{")
