"""A charger's switches for offline authorization, and its cache. The OCPP versions differ only in their keys."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import NamedTuple

from csms.common.messages import Message
from csms.fleet.commands import CommandOutcome, SetSwitches, Switch
from csms.gateway.adapters.call_context import CallContext, CommandFailed
from csms.gateway.rpc.messages import Payload

Values = dict[str, str | None]
"""The value of each key, or None if the charger says that it lacks it. A key that it does not mention is left out."""


class OfflineConfiguration(NamedTuple):
    """An OCPP version's key for each switch, and its functions to read and write keys."""

    keys: Mapping[Switch, str]
    read: Callable[[CallContext, Sequence[str]], Awaitable[Values]]
    write: Callable[[CallContext, str, str], Awaitable[Payload]]

    async def values(self, ctx: CallContext, keys: Sequence[str]) -> Values:
        """Return the values of these keys in lower case, or none at all if the charger refuses."""
        try:
            found = await self.read(ctx, keys)
        except CommandFailed as failure:
            if not failure.is_refusal:
                raise
            return {}
        return {key: value and value.strip().lower() for key, value in found.items()}


async def set_switches(ctx: CallContext, command: SetSwitches, config: OfflineConfiguration) -> Payload:
    """Carry out `SetSwitches`.

    The switches are read first, since writing wears a charger's flash memory, and a right one may be read-only.
    """
    values = await config.values(ctx, [config.keys[name] for name, _ in command.switches])
    absent, changed, refusals = [], [], []
    for name, on in command.switches:
        key, wanted = config.keys[name], str(on).lower()
        if values.get(key, "") is None:
            absent.append(name)
        elif values.get(key) != wanted:
            try:
                await _write(ctx, config, key, wanted, is_readable=key in values)
                changed.append(name)
            except CommandFailed as failure:
                if not failure.is_refusal:
                    raise
                if failure.is_unsupported and key not in values:
                    absent.append(name)
                else:
                    code = "charger-leaves-switch-off" if on else "charger-leaves-switch-on"
                    refusals.append(Message(code, key=key, reason=failure.result.reason))
    if refusals:
        raise CommandFailed(CommandOutcome.REFUSED, Message("charger-refuses-switches", refusals=refusals))
    return {"absent": absent, "changed": changed}


async def _write(ctx: CallContext, config: OfflineConfiguration, key: str, value: str, *, is_readable: bool) -> None:
    """Write a key, and fail unless the change has taken effect."""
    if (await config.write(ctx, key, value))["status"] == "RebootRequired":
        raise CommandFailed(CommandOutcome.REFUSED, Message("charger-needs-restart"))
    if is_readable and (await config.values(ctx, [key])).get(key, value) != value:
        raise CommandFailed(CommandOutcome.REFUSED, Message("charger-ignores-change"))


async def clear_cache_if_any(ctx: CallContext, config: OfflineConfiguration) -> Payload:
    """Clear the authorization cache. It is no failure that the charger has none in use.

    Such a charger rejects the call (C11.FR.04, and the errata of 1.6). One that says it has no cache is not asked at
    all, since MicroOcpp would delete its stored transactions instead.
    """
    key = config.keys["cache"]
    enabled = (await config.values(ctx, [key])).get(key, "")
    try:
        return {} if enabled is None else await ctx.call("ClearCache", {})
    except CommandFailed as failure:
        if enabled == "true" or not failure.is_refusal:
            raise
        return {}
