"""The local authorization list in OCPP 2.x, and the variables for offline authorization."""

from collections.abc import Sequence

from csms.fleet.commands import Command, ListEntry, ReadListLimits, ReadListVersion, SendList
from csms.gateway.adapters.call_context import CallContext
from csms.gateway.adapters.common.offline import OfflineConfiguration, Values
from csms.gateway.adapters.common.outgoing import perform_common
from csms.gateway.adapters.v2 import device_model
from csms.gateway.adapters.v2.transactions import MAX_ID_LENGTH, write_id_token, write_parent
from csms.gateway.adapters.values import as_count, write_time
from csms.gateway.rpc.messages import Payload

_LIMITS = [f"LocalAuthListCtrlr.{name}" for name in ("Available", "ItemsPerMessage", "BytesPerMessage")]
_MAX_ID_LENGTH_21 = 255


async def _read(ctx: CallContext, keys: Sequence[str]) -> Values:
    found = await device_model.values_of(ctx, keys)
    return {key: found[key] or "" if key in found else None for key in keys}


_CONFIGURATION = OfflineConfiguration(
    {
        "list": "LocalAuthListCtrlr.Enabled",
        "offline": "AuthCtrlr.LocalAuthorizeOffline",
        "unknown": "AuthCtrlr.OfflineTxForUnknownIdEnabled",
        "cache": "AuthCacheCtrlr.Enabled",
    },
    _read,
    device_model.write,
)


async def perform(command: Command, ctx: CallContext) -> Payload:
    """Carry out a command about the local list. Any other is left to `perform_common`."""
    match command:
        case ReadListVersion():
            reply = await ctx.call_if_supported("GetLocalListVersion", {})
            return {"version": None if reply is None else max(0, int(reply["versionNumber"]))}
        case ReadListLimits():
            available, max_per_message, max_bytes = map((await _CONFIGURATION.values(ctx, _LIMITS)).get, _LIMITS)
            max_entries = available != "false" and await device_model.upper_limit(ctx, "LocalAuthListCtrlr.Entries")
            return {
                "available": available != "false",
                "max_entries": max_entries or None,
                "max_per_message": as_count(max_per_message),
                "max_bytes": as_count(max_bytes),
                "max_id_length": MAX_ID_LENGTH if ctx.version == "2.0.1" else _MAX_ID_LENGTH_21,
            }
        case SendList():
            update = {
                "versionNumber": command.version,
                "updateType": "Full" if command.full else "Differential",
                "localAuthorizationList": [_entry(entry, ctx.version) for entry in command.entries] or None,
            }
            return {"available": await ctx.call_if_supported("SendLocalList", update) is not None}
    return await perform_common(command, ctx, _CONFIGURATION)


def _entry(entry: ListEntry, version: str) -> Payload:
    until = entry.valid_until and write_time(entry.valid_until)
    info = {"status": "Accepted", "groupIdToken": write_parent(entry.parent), "cacheExpiryDateTime": until}
    return {"idToken": write_id_token(entry.token, version), "idTokenInfo": info if entry.listed else None}
