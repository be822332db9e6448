"""Faults that change a frame after the `ocpp` library has built and validated it."""

import copy
import json
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import Any

Payload = dict[str, Any]
# Takes a call's action, its payload, and a dict that lasts for the connection. It changes the payload in place, and may
# return raw frames to send first.
Rewrite = Callable[[str, Payload, Payload], list[str] | None]

_START, _STOP, _METER = "StartTransaction", "StopTransaction", "MeterValues"


def set_fields(wanted: str, **fields: object) -> Rewrite:
    """Return a rewrite that sets fields in each call of one action."""
    return lambda action, payload, _: payload.update(fields) if action == wanted else None


def _samples(payload: Payload) -> Iterator[Payload]:
    for value in payload.get("meterValue", []):
        yield from value["sampledValue"]


def each_sample(change: Callable[[Payload], object]) -> Rewrite:
    """Return a rewrite that applies `change` to each sampled value."""

    def rewrite(_action: str, payload: Payload, _: Payload) -> None:
        for sample in _samples(payload):
            change(sample)

    return rewrite


def change_timestamps(change: Callable[[str], str], *, only_start: bool) -> Rewrite:
    """Return a rewrite that changes the timestamps of every call, or only of a transaction's start."""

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
    """Before a heartbeat, send an empty frame and a heartbeat whose payload is null."""
    return ["", '[2,"extra","Heartbeat",null]'] if action == "Heartbeat" else None


def cut_off(action: str, payload: Payload, _: Payload) -> list[str] | None:
    """Before a meter reading, send a copy whose end is missing."""
    return [_extra(action, payload)[:-9]] if "meterValue" in payload else None


def repeat_start(action: str, payload: Payload, _: Payload) -> list[str] | None:
    """Send a transaction's start twice."""
    return [_extra(action, payload)] if _is_start(action, payload) else None


def drop_id(action: str, payload: Payload, _: Payload) -> None:
    """Remove the transaction id from MeterValues."""
    if action == _METER:
        payload.pop("transactionId", None)


def swap_type(sample: Payload) -> None:
    """Turn a sampled value from a string into a number, or the reverse."""
    sample["value"] = float(sample["value"]) if isinstance(sample["value"], str) else f" {sample['value']}"


def miscase(action: str, payload: Payload, _: Payload) -> None:
    """Begin each key with a capital, and add an unknown key."""
    if action == "BootNotification" or "timestamp" in payload:
        payload.update({key[0].upper() + key[1:]: payload.pop(key) for key in [*payload]}, vendorFlag=1)


def bogus_id(action: str, payload: Payload, _: Payload) -> None:
    """Replace the transaction id with one that the central system never gave."""
    if action in (_METER, _STOP):
        payload["transactionId"] = -1 if action == _STOP else 2**63 - 1


def only_remote_start_id(_action: str, payload: Payload, _: Payload) -> None:
    """Remove the token from the start of a remotely started transaction."""
    if "remoteStartId" in payload.get("transactionInfo", {}):
        del payload["idToken"]


def token_later(action: str, payload: Payload, _: Payload) -> list[str] | None:
    """Start a transaction without token and EVSE, and send them in an update."""
    if payload.get("eventType") != "Started":
        return None
    bare = {key: value for key, value in payload.items() if key not in ("idToken", "evse")}
    payload["eventType"] = "Updated"
    return [_extra(action, bare | {"triggerReason": "CablePluggedIn"})]


def out_of_order(action: str, payload: Payload, memory: Payload) -> list[str] | None:
    """Send a transaction's end before a repeat of its last update."""
    if payload.get("eventType") == "Updated":
        memory["update"] = copy.deepcopy(payload)
    if payload.get("eventType") != "Ended" or "update" not in memory:
        return None
    end = payload | {"seqNo": payload["seqNo"] + 1, "offline": True}
    payload.clear()
    payload.update(memory.pop("update"), seqNo=end["seqNo"] - 1, offline=True)
    return [_extra(action, end)]


def zero_start(action: str, payload: Payload, _: Payload) -> None:
    """Report 0 as the meter reading at a transaction's start."""
    if action == _START:
        payload["meterStart"] = 0
    for sample in _samples(payload) if payload.get("eventType") == "Started" else ():
        sample["value"] = 0


def change_registers(change: Callable[[float, float], float], *, ends_too: bool) -> Rewrite:
    """Return a rewrite of the energy readings, and with `ends_too` of meterStart and meterStop.

    `change` takes the register and its value at the start.
    """

    def rewrite(action: str, payload: Payload, memory: Payload) -> None:
        memory["start"] = payload.get("meterStart", memory.get("start", 0))
        for sample in _samples(payload):
            if sample["measurand"].startswith("Energy"):
                sample["value"] = str(change(float(sample["value"]), memory["start"]))
        for end in payload.keys() & {"meterStart", "meterStop"} if ends_too else ():
            payload[end] = int(change(payload[end], memory["start"]))

    return rewrite


def add_signed_reading(action: str, payload: Payload, _: Payload) -> None:
    """Add a signed meter reading in OCMF to StopTransaction."""
    if action == _STOP:
        blob = f'OCMF|{{"RV":{payload["meterStop"]}}}|{{"SD":"{"AB" * 400}"}}'
        payload["transactionData"] = [
            {"timestamp": payload["timestamp"], "sampledValue": [{"value": blob, "format": "SignedData"}]}
        ]


def add_two_hours(text: str) -> str:
    """Return a timestamp that is two hours later."""
    return (datetime.fromisoformat(text) + timedelta(hours=2)).isoformat()
