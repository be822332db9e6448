"""An OCPP 1.6 charger that costs as little as can be, since it shares the machine with what is measured."""

import asyncio
import base64
import time
from datetime import UTC, datetime
from typing import Any, cast

import orjson

PASSWORD = "only-for-the-benchmark"

_TEXT, _CLOSE, _PING, _PONG = 0x81, 0x88, 0x89, 0x8A
_UPGRADE = (
    "GET /ocpp/{name} HTTP/1.1\r\nHost: benchmark\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    "Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: YS1ub25jZS1vZi0xNi1ieQ==\r\nSec-WebSocket-Protocol: ocpp1.6\r\n"
    "Authorization: Basic {basic}\r\n\r\n"
)


class Charger(asyncio.Protocol):
    def __init__(self, name: str) -> None:
        self.name, self.amps, self.readings, self._transaction = name, 0.0, 0, 0
        self._register_wh, self._reported = 1000.0, time.monotonic()

    async def connect(self, port: int) -> None:
        """Raises OSError."""
        loop = asyncio.get_running_loop()
        self._buffer, self._is_open, self._reply = b"", False, loop.create_future()
        await loop.create_connection(lambda: self, "127.0.0.1", port)
        await self._reply

    def drop(self) -> None:
        self._transport.close()

    async def call(self, action: str, **payload: object) -> Any:
        self._reply = asyncio.get_running_loop().create_future()
        self._send(_TEXT, orjson.dumps([2, "1", action, payload]))
        return await self._reply

    async def boot_and_start(self) -> None:
        await self.call("BootNotification", chargePointVendor="fairamp", chargePointModel="Benchmark")
        start = {"connectorId": 1, "idTag": self.name, "meterStart": int(self._register_wh), "timestamp": _now()}
        self._transaction = (await self.call("StartTransaction", **start))["transactionId"]

    async def stop(self) -> None:
        stop = {"transactionId": self._transaction, "meterStop": int(self._register_wh), "timestamp": _now()}
        await self.call("StopTransaction", **stop)

    async def report(self) -> None:
        watts, tick = self.amps * 690, time.monotonic()
        self._register_wh, self._reported = self._register_wh + watts * (tick - self._reported) / 3600, tick
        samples = [
            {"value": f"{self._register_wh:.1f}", "measurand": "Energy.Active.Import.Register", "unit": "Wh"},
            {"value": f"{watts:.0f}", "measurand": "Power.Active.Import", "unit": "W"},
            *({"value": str(self.amps), "measurand": "Current.Import", "phase": p} for p in ("L1", "L2", "L3")),
        ]
        values = [{"timestamp": _now(), "sampledValue": samples}]
        await self.call("MeterValues", connectorId=1, transactionId=self._transaction, meterValue=values)
        self.readings += 1

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast("asyncio.Transport", transport)
        basic = base64.b64encode(f"{self.name}:{PASSWORD}".encode()).decode()
        self._transport.write(_UPGRADE.format(name=self.name, basic=basic).encode())

    def connection_lost(self, exc: Exception | None) -> None:
        if self._transport.is_closing() and not self._reply.done():
            self._reply.set_exception(ConnectionResetError())

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        if not self._is_open:
            head, ended, rest = self._buffer.partition(b"\r\n\r\n")
            if not ended or not head.startswith(b"HTTP/1.1 101"):
                return
            self._buffer, self._is_open = rest, True
            self._reply.set_result(None)
        while len(buffer := self._buffer) >= 2:
            start, size = (4, int.from_bytes(buffer[2:4])) if buffer[1] == 126 else (2, buffer[1])
            if len(buffer) < start + size:
                return
            self._buffer = buffer[start + size :]
            self._received(buffer[0], buffer[start : start + size])

    def _received(self, kind: int, body: bytes) -> None:
        if kind == _PING:
            self._send(_PONG, body)
        elif kind == _CLOSE:
            self.drop()
        elif (frame := orjson.loads(body))[0] != 2:
            self._reply.set_result(frame[2])
        else:
            if (profile := frame[3].get("csChargingProfiles", {})).get("transactionId"):
                self.amps = profile["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"]
            reply = {} if frame[2] == "GetConfiguration" else {"status": "Accepted"}
            self._send(_TEXT, orjson.dumps([3, frame[1], reply]))

    def _send(self, kind: int, body: bytes) -> None:
        """With a mask of zeros, which changes nothing."""
        size = bytes([0x80 | len(body)]) if len(body) < 126 else b"\xfe" + len(body).to_bytes(2)
        self._transport.write(bytes([kind]) + size + bytes(4) + body)


def _now() -> str:
    return datetime.now(UTC).isoformat()
