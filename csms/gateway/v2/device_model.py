"""The device model as keys: `Component.Variable`, with `:instance` after either, and `@EVSE` or `@EVSE/CONNECTOR`."""

import contextlib
import re

from csms.fleet.dispatch import Outcome
from csms.gateway.frames import Payload
from csms.gateway.line import Declined, Line, require_status
from csms.gateway.masking import MASK, is_secret
from csms.gateway.v2.transactions import LONGEST_ID
from csms.gateway.values import as_count

SETTINGS = {
    "meter_seconds": "SampledDataCtrlr.TxUpdatedInterval",
    "measurands": "SampledDataCtrlr.TxUpdatedMeasurands",
    "password": "SecurityCtrlr.BasicAuthPassword",
}

_KEY = re.compile(r"([^.:@]+)(?::([^.@]+))?(?:@(\d{1,4})(?:/(\d{1,4}))?)?\.([^:]+)(?::(.+))?")


def _address(key: str) -> Payload:
    parts = _KEY.fullmatch(key)
    if parts is None:
        raise Declined(Outcome.NOT_SENT, "speaks OCPP 2.x, where a key looks like OCPPCommCtrlr.HeartbeatInterval")
    component, instance, evse, connector, variable, variable_instance = parts.groups()
    place = evse and {"id": int(evse), "connectorId": connector and int(connector)}
    return {
        "component": {"name": component, "instance": instance, "evse": place},
        "variable": {"name": variable, "instance": variable_instance},
    }


def _key(item: Payload) -> str:
    def named(part: Payload) -> str:
        return str(part["name"]) + (f":{part['instance']}" if "instance" in part else "")

    evse = item["component"].get("evse")
    place = f"@{evse['id']}" + (f"/{evse['connectorId']}" if "connectorId" in evse else "") if evse else ""
    return f"{named(item['component'])}{place}.{named(item['variable'])}"


def _setting(key: str, value: str | None, readonly: bool | None) -> Payload:
    return {"key": key, "value": MASK if is_secret(key) else value, "readonly": readonly}


async def read(line: Line, keys: tuple[str, ...]) -> Payload:
    settings, unknown = [], []
    if not keys:
        for item in await line.report("GetBaseReport", {"reportBase": "FullInventory"}, "EmptyResultSet"):
            for attribute in item["variableAttribute"]:
                if attribute.get("type", "Actual") == "Actual":
                    settings.append(
                        _setting(_key(item), attribute.get("value"), attribute.get("mutability") == "ReadOnly")
                    )
    for key in keys:  # one a call, because a charger may take no more
        results = (await line.call("GetVariables", {"getVariableData": [_address(key)]}))["getVariableResult"]
        if results and results[0]["attributeStatus"] == "Accepted":
            settings.append(_setting(key, results[0].get("attributeValue"), None))
        else:
            unknown.append(key)
    return {"unknown": unknown, "settings": settings}


async def write(line: Line, key: str, value: str) -> Payload:
    reply = await line.call("SetVariables", {"setVariableData": [{**_address(key), "attributeValue": value}]})
    for result in reply["setVariableResult"]:
        require_status(
            "SetVariables", result["attributeStatus"], ("RebootRequired",), result.get("attributeStatusInfo")
        )
        return {"status": result["attributeStatus"]}
    raise Declined(Outcome.UNANSWERED, "answered SetVariables with no result")


async def read_list_state(line: Line) -> Payload:
    version = (await line.call("GetLocalListVersion", {}))["versionNumber"]
    limits, most_entries = {}, None
    with contextlib.suppress(Declined):
        keys = "LocalAuthListCtrlr.ItemsPerMessage", "LocalAuthListCtrlr.BytesPerMessage"
        limits = {
            setting["key"].partition(".")[2]: setting["value"] for setting in (await read(line, keys))["settings"]
        }
    with contextlib.suppress(Declined):  # a variable's upper limit is only in a report
        wanted = {"componentVariable": [_address("LocalAuthListCtrlr.Entries")]}
        for item in await line.report("GetReport", wanted, "EmptyResultSet"):
            most_entries = item.get("variableCharacteristics", {}).get("maxLimit")
    return {
        "version": max(0, int(version)),
        "most_entries": as_count(most_entries),
        "most_at_a_time": as_count(limits.get("ItemsPerMessage")),
        "most_bytes": as_count(limits.get("BytesPerMessage")),
        "longest_id": LONGEST_ID,
    }
