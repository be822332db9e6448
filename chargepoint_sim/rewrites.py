"""Spoiling a frame after the library has built and checked it."""

import copy
import json
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import Any

Payload = dict[str, Any]
# Changes a call's payload in place, and may return raw frames to send before it. The last argument is its memory.
Rewrite = Callable[[str, Payload, Payload], list[str] | None]

_START, _STOP, _METER = "StartTransaction", "StopTransaction", "MeterValues"


def set_fields(wanted: str, **fields: object) -> Rewrite:
    return lambda action, payload, _: payload.update(fields) if action == wanted else None


def _samples(payload: Payload) -> Iterator[Payload]:
    for value in payload.get("meterValue", []):
        yield from value["sampledValue"]


def each_sample(change: Callable[[Payload], object]) -> Rewrite:
    def rewrite(_action: str, payload: Payload, _: Payload) -> None:
        for sample in _samples(payload):
            change(sample)

    return rewrite


def change_timestamps(change: Callable[[str], str], *, only_start: bool) -> Rewrite:
    def rewrite(action: str, payload: Payload, _: Payload) -> None:
        if not only_start or _is_start(action, payload):
            for part in [payload, *payload.get("meterValue", [])]:
                part.update({"timestamp": change(part["timestamp"])} if "timestamp" in part else {})

    return rewrite


def _extra(action: str, payload: Payload) -> str:
    return json.dumps([2, "extra", action, payload])


def _is_start(action: str, payload: Payload) -> bool:
    return action == _START or payload.get("eventType") == "Started"


def null_payload(action: str, _payload: Payload, _: Payload) -> list[str] | None:
    return ["", '[2,"extra","Heartbeat",null]'] if action == "Heartbeat" else None


def cut_off(action: str, payload: Payload, _: Payload) -> list[str] | None:
    return [_extra(action, payload)[:-9]] if "meterValue" in payload else None


def repeat_start(action: str, payload: Payload, _: Payload) -> list[str] | None:
    return [_extra(action, payload)] if _is_start(action, payload) else None


def drop_id(action: str, payload: Payload, _: Payload) -> None:
    if action == _METER:
        payload.pop("transactionId", None)


def swap_type(sample: Payload) -> None:
    sample["value"] = float(sample["value"]) if isinstance(sample["value"], str) else f" {sample['value']}"


def miscase(action: str, payload: Payload, _: Payload) -> None:
    if action == "BootNotification" or "timestamp" in payload:
        payload.update({key[0].upper() + key[1:]: payload.pop(key) for key in [*payload]}, vendorFlag=1)


def bogus_id(action: str, payload: Payload, _: Payload) -> None:
    if action in (_METER, _STOP):
        payload["transactionId"] = -1 if action == _STOP else 2**63 - 1


def only_remote_start_id(_action: str, payload: Payload, _: Payload) -> None:
    if "remoteStartId" in payload.get("transactionInfo", {}):
        del payload["idToken"]


def token_later(action: str, payload: Payload, _: Payload) -> list[str] | None:
    if payload.get("eventType") != "Started":
        return None
    bare = {key: value for key, value in payload.items() if key not in ("idToken", "evse")}
    payload["eventType"] = "Updated"
    return [_extra(action, bare | {"triggerReason": "CablePluggedIn"})]


def out_of_order(action: str, payload: Payload, memory: Payload) -> list[str] | None:
    """The end goes ahead of an update, which then comes twice."""
    if payload.get("eventType") == "Updated":
        memory["update"] = copy.deepcopy(payload)
    if payload.get("eventType") != "Ended" or "update" not in memory:
        return None
    end = payload | {"seqNo": payload["seqNo"] + 1, "offline": True}
    payload.clear()
    payload.update(memory.pop("update"), seqNo=end["seqNo"] - 1, offline=True)
    return [_extra(action, end)]


def zero_start(action: str, payload: Payload, _: Payload) -> None:
    if action == _START:
        payload["meterStart"] = 0
    for sample in _samples(payload) if payload.get("eventType") == "Started" else ():
        sample["value"] = 0


def change_registers(change: Callable[[float, float], float], *, ends_too: bool) -> Rewrite:
    """`change` gets the register and its value at the start."""

    def rewrite(action: str, payload: Payload, memory: Payload) -> None:
        memory["start"] = payload.get("meterStart", memory.get("start", 0))
        for sample in _samples(payload):
            if sample["measurand"].startswith("Energy"):
                sample["value"] = str(change(float(sample["value"]), memory["start"]))
        for end in payload.keys() & {"meterStart", "meterStop"} if ends_too else ():
            payload[end] = int(change(payload[end], memory["start"]))

    return rewrite


def add_signed_reading(action: str, payload: Payload, _: Payload) -> None:
    if action == _STOP:
        blob = f'OCMF|{{"RV":{payload["meterStop"]}}}|{{"SD":"{"AB" * 400}"}}'
        payload["transactionData"] = [
            {"timestamp": payload["timestamp"], "sampledValue": [{"value": blob, "format": "SignedData"}]}
        ]


def add_two_hours(text: str) -> str:
    return (datetime.fromisoformat(text) + timedelta(hours=2)).isoformat()
