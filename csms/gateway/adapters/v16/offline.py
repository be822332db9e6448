"""The local authorization list in OCPP 1.6, and the keys for offline authorization."""

from collections.abc import Sequence

from csms.fleet.commands import Command, ListEntry, ReadListLimits, ReadListVersion, SendList
from csms.gateway.adapters.call_context import CallContext, CommandFailed
from csms.gateway.adapters.common.offline import OfflineConfiguration, Values
from csms.gateway.adapters.common.outgoing import perform_common
from csms.gateway.adapters.values import as_count, write_time
from csms.gateway.rpc.messages import Payload

MAX_ID_LENGTH = 20

_LIMITS = "LocalAuthListMaxLength", "SendLocalListMaxLength"


async def _read(ctx: CallContext, keys: Sequence[str]) -> Values:
    """Read keys together, and then singly those left unanswered, since a charger may take only one key a call."""
    try:
        reply = await ctx.call("GetConfiguration", {"key": [*keys]})
    except CommandFailed as failure:
        if len(keys) == 1 or not failure.is_refusal or failure.is_unsupported:
            raise
        reply = {}
    reported = dict.fromkeys(key.lower() for key in reply.get("unknownKey", []))
    reported |= {item["key"].lower(): item.get("value", "") for item in reply.get("configurationKey", [])}
    values = {key: reported[key.lower()] for key in keys if key.lower() in reported}
    for key in [key for key in keys if key not in values and len(keys) > 1]:
        values |= await _read(ctx, [key])
    return values


async def write_key(ctx: CallContext, key: str, value: str) -> Payload:
    """Change one key of the charger's configuration."""
    return await ctx.call("ChangeConfiguration", {"key": key, "value": value}, "RebootRequired")


_CONFIGURATION = OfflineConfiguration(
    {
        "list": "LocalAuthListEnabled",
        "offline": "LocalAuthorizeOffline",
        "unknown": "AllowOfflineTxForUnknownId",
        "cache": "AuthorizationCacheEnabled",
    },
    _read,
    write_key,
)


async def perform(command: Command, ctx: CallContext) -> Payload:
    """Carry out a command about the local list. Any other is left to `perform_common`."""
    match command:
        case ReadListVersion():
            reply = await ctx.call_if_supported("GetLocalListVersion", {})
            return {"version": None if reply is None else int(reply["listVersion"])}
        case ReadListLimits():
            max_entries, max_per_message = map((await _CONFIGURATION.values(ctx, _LIMITS)).get, _LIMITS)
            return {
                "available": True,
                "max_entries": as_count(max_entries),
                "max_per_message": as_count(max_per_message),
                "max_bytes": None,
                "max_id_length": MAX_ID_LENGTH,
            }
        case SendList():
            update = {
                "listVersion": command.version,
                "updateType": "Full" if command.full else "Differential",
                "localAuthorizationList": [*map(_entry, command.entries)],
            }
            return {"available": await ctx.call_if_supported("SendLocalList", update) is not None}
    return await perform_common(command, ctx, _CONFIGURATION)


def write_parent(parent: str | None) -> str | None:
    """Return a parentIdTag, or None if there is none or it is too long."""
    return parent if parent and len(parent) <= MAX_ID_LENGTH else None


def _entry(entry: ListEntry) -> Payload:
    until = entry.valid_until and write_time(entry.valid_until)
    info = {"status": "Accepted", "parentIdTag": write_parent(entry.parent), "expiryDate": until}
    return {"idTag": entry.token.uid, "idTagInfo": info if entry.listed else None}
