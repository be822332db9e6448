"""Reading and writing the variables of the OCPP 2.x device model as plain keys.

A key is `Component.Variable`, with `:instance` after either, and `@EVSE` or `@EVSE/CONNECTOR` after the component.
"""

import contextlib
import re
from collections.abc import Iterator, Sequence

import orjson

from csms.common.messages import Message
from csms.fleet.commands import CommandOutcome
from csms.gateway.adapters.call_context import CallContext, CommandFailed, require_status
from csms.gateway.adapters.station import MessageSize
from csms.gateway.adapters.values import as_count, setting
from csms.gateway.rpc.messages import Payload

SETTINGS = {
    "meter_seconds": "SampledDataCtrlr.TxUpdatedInterval",
    "measurands": "SampledDataCtrlr.TxUpdatedMeasurands",
    "aligned_seconds": "AlignedDataCtrlr.Interval",
    "aligned_measurands": "AlignedDataCtrlr.Measurands",
    "password": "SecurityCtrlr.BasicAuthPassword",
}

_ENVELOPE_BYTES, _USUAL_BYTES = 100, 1000  # of a GetVariables; the second where a charger states no limit
_ONE_AT_A_TIME = MessageSize(1, _USUAL_BYTES)
_KEY = re.compile(r"([^.:@]+)(?::([^.@]+))?(?:@(\d{1,4})(?:/(\d{1,4}))?)?\.([^:]+)(?::(.+))?")


def _address(key: str) -> Payload:
    """Return the component and variable that a key names."""
    if (parts := _KEY.fullmatch(key)) is None:
        raise CommandFailed(CommandOutcome.NOT_SENT, Message("charger-needs-variable-key"))
    component, instance, evse, connector, variable, variable_instance = parts.groups()
    evse_field = evse and {"id": int(evse), "connectorId": connector and int(connector)}
    return {
        "component": {"name": component, "instance": instance, "evse": evse_field},
        "variable": {"name": variable, "instance": variable_instance},
    }


def _key(item: Payload) -> str:
    """Return the key for a component and variable."""

    def named(part: Payload) -> str:
        return str(part["name"]) + (f":{part['instance']}" if "instance" in part else "")

    evse = item["component"].get("evse")
    evse_field = f"@{evse['id']}" + (f"/{evse['connectorId']}" if "connectorId" in evse else "") if evse else ""
    return f"{named(item['component'])}{evse_field}.{named(item['variable'])}"


async def read(ctx: CallContext, keys: tuple[str, ...]) -> Payload:
    """Carry out `ReadConfiguration`: these keys, or else the full inventory."""
    if keys:
        values = await values_of(ctx, keys)
        settings = [setting(key, values[key], None) for key in keys if key in values]
        return {"unknown": [key for key in keys if key not in values], "settings": settings}
    settings = [
        setting(_key(item), attribute.get("value"), attribute.get("mutability") == "ReadOnly")
        for item in await ctx.report("GetBaseReport", {"reportBase": "FullInventory"}, "EmptyResultSet")
        for attribute in item["variableAttribute"]
        if attribute.get("type", "Actual") == "Actual"
    ]
    return {"unknown": [], "settings": settings}


async def values_of(ctx: CallContext, keys: Sequence[str]) -> dict[str, str | None]:
    """Return the values of the keys that the charger knows, in as few calls as it allows (B06.FR.05)."""
    station, values = ctx.station, dict[str, str | None]()
    addresses = {key: _address(key) for key in keys}
    if len(addresses) > 1 and station.get_variables_limit is None:
        station.get_variables_limit = await _stated_size(ctx)
    for batch in _batches(addresses, station.get_variables_limit or _ONE_AT_A_TIME):
        try:
            values |= await _get(ctx, batch)
        except CommandFailed as failure:
            if len(batch) == 1 or not failure.is_refusal:
                raise
            station.get_variables_limit = _ONE_AT_A_TIME  # it takes fewer than it says
            values |= await values_of(ctx, batch)
    return values


async def _stated_size(ctx: CallContext) -> MessageSize:
    """Ask the charger how large a GetVariables it takes."""

    async def stated(variable: str) -> int | None:
        key = f"DeviceDataCtrlr.{variable}:GetVariables"
        try:
            return as_count((await _get(ctx, [key])).get(key))
        except CommandFailed as failure:
            if not failure.is_refusal:
                raise
            return None

    items = await stated("ItemsPerMessage") or 1
    return MessageSize(items, await stated("BytesPerMessage") or _USUAL_BYTES) if items > 1 else _ONE_AT_A_TIME


def _batches(addresses: dict[str, Payload], limit: MessageSize) -> Iterator[list[str]]:
    batch, size = list[str](), _ENVELOPE_BYTES
    for key, address in addresses.items():
        item_bytes = len(orjson.dumps(address))  # with its nulls, which leaves room for the comma
        if batch and (len(batch) == limit.items or size + item_bytes > limit.bytes):
            yield batch
            batch, size = [], _ENVELOPE_BYTES
        batch.append(key)
        size += item_bytes
    yield batch


async def _get(ctx: CallContext, keys: list[str]) -> dict[str, str | None]:
    """Make one GetVariables call. Results may come in any order and letter case, and a lone one under any address."""
    results = (await ctx.call("GetVariables", {"getVariableData": [*map(_address, keys)]}))["getVariableResult"]
    found = {
        (keys[0] if len(keys) == 1 else _key(result)).lower(): result.get("attributeValue")
        for result in results
        if result["attributeStatus"] == "Accepted"
    }
    return {key: found[key.lower()] for key in keys if key.lower() in found}


async def write(ctx: CallContext, key: str, value: str) -> Payload:
    """Set one variable, and return its status."""
    reply = await ctx.call("SetVariables", {"setVariableData": [{**_address(key), "attributeValue": value}]})
    for result in reply["setVariableResult"]:
        status = result["attributeStatus"]
        require_status("SetVariables", status, ("RebootRequired",), result.get("attributeStatusInfo"))
        return {"status": status}
    raise CommandFailed(CommandOutcome.UNANSWERED, Message("charger-gave-no-result", action="SetVariables"))


async def upper_limit(ctx: CallContext, key: str) -> int | None:
    """Return a variable's `maxLimit`, or None. It is only in a report, which a charger need not give."""
    with contextlib.suppress(CommandFailed):
        for item in await ctx.report("GetReport", {"componentVariable": [_address(key)]}, "EmptyResultSet"):
            return as_count(item.get("variableCharacteristics", {}).get("maxLimit"))
    return None
