"""What a charger needs of an OCPP version, on the `ocpp` library's `ChargePoint`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, TypeVar, cast

from ocpp import routing
from ocpp.charge_point import ChargePoint
from websockets.asyncio.client import ClientConnection

from chargepoint_sim.hardware import Hardware, Transaction

Method = TypeVar("Method")

# The library has no type annotations. They are supplied here, so that the rest is checked.
on = cast("Callable[[str], Callable[[Method], Method]]", routing.on)


class Controls(Protocol):
    """What a central system can make a charger do. Each returns whether it will."""

    hardware: Hardware

    def start_remotely(self, token: str, remote_start_id: int | None) -> bool: ...
    def stop_remotely(self, transaction_id: int | str) -> bool: ...


class Link(ChargePoint, ABC):
    def __init__(self, charger_id: str, connection: ClientConnection, controls: Controls) -> None:
        super().__init__(charger_id, connection)  # type: ignore[no-untyped-call]
        self._controls, self._hardware = controls, controls.hardware

    async def receive(self) -> None:
        """Until the connection ends."""
        await self.start()  # type: ignore[no-untyped-call]

    async def _ask(self, request: object, token: str = "") -> Any:
        # A Service token is an extension, which the schemas before 2.1 have no room for.
        unchecked = is_service_token(token)
        return await self.call(request, suppress=False, skip_schema_validation=unchecked)  # type: ignore[no-untyped-call]

    @abstractmethod
    async def boot(self) -> tuple[str, int]:
        """The registration status and the interval."""

    @abstractmethod
    async def heartbeat(self) -> None: ...

    @abstractmethod
    async def report_status(self) -> None: ...

    @abstractmethod
    async def authorize(self, token: str) -> str: ...

    @abstractmethod
    async def begin(self, transaction: Transaction, remote_start_id: int | None) -> str: ...

    @abstractmethod
    async def report_meter(self, transaction: Transaction) -> None: ...

    @abstractmethod
    async def end(self, transaction: Transaction, reason: str) -> None: ...


def verdict(accepted: bool) -> str:
    return "Accepted" if accepted else "Rejected"


def is_service_token(token: str) -> bool:
    return token.startswith("{")
