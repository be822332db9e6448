import asyncio
import base64
import contextlib
import itertools
import json
from urllib.parse import quote

import websockets
from ocpp.messages import MessageType, get_validator

from tests.support.provider import PASSWORD

VERSIONS = ["1.6", "2.0.1", "2.1"]


def open_socket(
    provider, charger="CP0", password=PASSWORD, subprotocols=("ocpp1.6",), user=None, url=None, headers=(), **more
):
    basic = base64.b64encode(f"{user or charger}:{password}".encode()).decode()
    return websockets.connect(
        url or provider.ocpp_url + quote(charger, safe=""),
        subprotocols=subprotocols,
        additional_headers=dict(headers) | ({"Authorization": f"Basic {basic}"} if password else {}),
        proxy=None,
        ping_interval=None,
        **more,
    )


def agree(action, payload):
    if action == "SetVariables":
        named = ({"component": each["component"], "variable": each["variable"]} for each in payload["setVariableData"])
        return 3, {"setVariableResult": [{"attributeStatus": "Accepted", **each} for each in named]}
    if action in ("GetConfiguration", "GetVariables", "GetCompositeSchedule", "GetLocalListVersion"):
        return 4, "NotSupported", "", {}
    return 3, {"messagesInQueue": False} if action == "GetTransactionStatus" else {"status": "Accepted"}


class WireCharger:
    """Sends exactly what a test tells it to, and checks all that it is sent against the official schemas."""

    def __init__(self, provider, name, version):
        self.provider, self.name, self.version, self.clock = provider, name, version, provider.clock
        self.calls, self.complaints, self.frames = [], [], asyncio.Queue()
        self.answer = agree  # or a function that returns None, for silence
        self.seq_no = 0
        self._ids = map(str, itertools.count())

    async def connect(self, boot=True):
        self.socket = await open_socket(self.provider, self.name, subprotocols=[f"ocpp{self.version}"])
        self._listener = asyncio.create_task(self._listen(self.socket))
        if boot:
            old = {"chargePointVendor": "Acme", "chargePointModel": "One"}
            new = {"reason": "PowerUp", "chargingStation": {"vendorName": "Acme", "model": "One"}}
            await self.call("BootNotification", old if self.version == "1.6" else new)
        return self

    async def drop(self):
        self.socket.transport.abort()
        await self._listener

    async def _listen(self, socket):
        with contextlib.suppress(websockets.ConnectionClosed):
            async for text in socket:
                frame = json.loads(text)
                if frame[0] != 2:
                    self.frames.put_nowait(frame)
                    continue
                self._check(MessageType.Call, frame[2], frame[3])
                self.calls.append((frame[2], frame[3]))
                if answer := self.answer(frame[2], frame[3]):
                    await socket.send(json.dumps([answer[0], frame[1], *answer[1:]]))

    def _check(self, kind, action, payload):
        self.complaints += [error.message for error in get_validator(kind, action, self.version).iter_errors(payload)]

    def check_reply(self, action, payload):
        self._check(MessageType.CallResult, action, payload)

    async def exchange(self, frame):
        await self.socket.send(frame if isinstance(frame, str | bytes) else json.dumps(frame))
        return await asyncio.wait_for(self.frames.get(), 10)

    async def call(self, action, payload):
        frame = await self.exchange([2, frame_id := next(self._ids), action, payload])
        assert frame[:2] == [3, frame_id], frame
        self.check_reply(action, frame[2])
        return frame[2]

    def sent(self, action):
        return [payload for name, payload in self.calls if name == action]

    def limits(self, purpose="TxProfile"):
        """The amps of each profile that it was sent, in order."""
        profiles = [p.get("csChargingProfiles") or p["chargingProfile"] for p in self.sent("SetChargingProfile")]
        plans = [p["chargingSchedule"] for p in profiles if p["chargingProfilePurpose"] == purpose]
        return [(plan if self.version == "1.6" else plan[0])["chargingSchedulePeriod"][0]["limit"] for plan in plans]

    @property
    def limit(self):
        return (self.limits() or [None])[-1]

    def id_token(self, token):
        return {"idToken": token, "type": "Service" if token.startswith("{") else "ISO14443"}

    async def authorize(self, token):
        if self.version == "1.6":
            return (await self.call("Authorize", {"idTag": token}))["idTagInfo"]["status"]
        return (await self.call("Authorize", {"idToken": self.id_token(token)}))["idTokenInfo"]["status"]

    async def event(self, kind, at=None, samples=(), **more):
        at, self.seq_no = at or self.clock.stamp(), 0 if kind == "Started" else self.seq_no + 1
        info = {
            "transactionInfo": {"transactionId": self.transaction},
            "triggerReason": "Trigger",
            "seqNo": self.seq_no,
        }
        values = {"meterValue": [{"timestamp": at, "sampledValue": samples}]} if samples else {}
        return await self.call("TransactionEvent", {"eventType": kind, "timestamp": at, **info, **values, **more})

    async def start(self, token, wh=1000, at=None, evse=1):
        at = at or self.clock.stamp(minutes_ago=60)
        if self.version == "1.6":
            start = {"connectorId": evse, "idTag": token, "meterStart": wh, "timestamp": at}
            reply = await self.call("StartTransaction", start)
            self.transaction = reply["transactionId"]
            return reply["idTagInfo"]["status"]
        self.transaction = f"{evse}-{at}"
        reply = await self.event("Started", at, [{"value": wh}], idToken=self.id_token(token), evse={"id": evse})
        return reply["idTokenInfo"]["status"]

    async def report(self, wh, amps=None, at=None):
        samples = [{"value": wh}, *([{"value": amps, "measurand": "Current.Import", "phase": "L1"}] if amps else [])]
        if self.version != "1.6":
            return await self.event("Updated", at, samples)
        value = {
            "timestamp": at or self.clock.stamp(),
            "sampledValue": [s | {"value": str(s["value"])} for s in samples],
        }
        return await self.call(
            "MeterValues", {"connectorId": 1, "transactionId": self.transaction, "meterValue": [value]}
        )

    async def stop(self, wh, at=None):
        if self.version != "1.6":
            return await self.event("Ended", at, [{"value": wh}])
        stop = {"transactionId": self.transaction, "meterStop": wh, "timestamp": at or self.clock.stamp()}
        return await self.call("StopTransaction", stop)

    async def charge(self, token, wh):
        assert await self.start(token) == "Accepted"
        await self.stop(1000 + wh)
