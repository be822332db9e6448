"""A charger's switches for offline authorization, and its cache. The versions differ only in their keys."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import NamedTuple

from csms.fleet.commands import CommandOutcome, SetSwitches, Switch
from csms.gateway.adapters.call_context import CallContext, CommandFailed
from csms.gateway.rpc.messages import Payload

# By key: its value, or None for one that the charger says it lacks. One that it says nothing of is left out.
Values = dict[str, str | None]


class OfflineConfiguration(NamedTuple):
    keys: Mapping[Switch, str]
    read: Callable[[CallContext, Sequence[str]], Awaitable[Values]]
    write: Callable[[CallContext, str, str], Awaitable[Payload]]

    async def values(self, ctx: CallContext, keys: Sequence[str]) -> Values:
        try:
            found = await self.read(ctx, keys)
        except CommandFailed as failure:
            if not failure.is_refusal:
                raise
            return {}
        return {key: value and value.strip().lower() for key, value in found.items()}


async def set_switches(ctx: CallContext, command: SetSwitches, configuration: OfflineConfiguration) -> Payload:
    """They are read first, since writing wears a charger's flash memory, and one that is right may be read-only."""
    values = await configuration.values(ctx, [configuration.keys[name] for name, _ in command.switches])
    absent, changed, refusals = [], [], []
    for name, on in command.switches:
        key, wanted = configuration.keys[name], str(on).lower()
        if values.get(key, "") is None:
            absent.append(name)
        elif values.get(key) != wanted:
            try:
                await _write(ctx, configuration, key, wanted, is_readable=key in values)
                changed.append(name)
            except CommandFailed as failure:
                if not failure.is_refusal:
                    raise
                if failure.is_unsupported and key not in values:
                    absent.append(name)
                else:
                    refusals.append(f"leaves {key} switched {'off' if on else 'on'}: it {failure.result.cause}")
    if refusals:
        raise CommandFailed(CommandOutcome.REFUSED, ", and ".join(refusals))
    return {"absent": absent, "changed": changed}


async def _write(
    ctx: CallContext, configuration: OfflineConfiguration, key: str, value: str, *, is_readable: bool
) -> None:
    if (await configuration.write(ctx, key, value))["status"] == "RebootRequired":
        raise CommandFailed(CommandOutcome.REFUSED, "must be restarted first; see csms charger reset")
    if is_readable and (await configuration.values(ctx, [key])).get(key, value) != value:
        raise CommandFailed(CommandOutcome.REFUSED, "accepts the change, but does not make it")


async def clear_cache_if_any(ctx: CallContext, configuration: OfflineConfiguration) -> Payload:
    """One that says it has no cache is not asked: MicroOcpp would delete its stored transactions instead.

    Without a cache in use, a charger rejects the call (C11.FR.04, and the errata of 1.6).
    """
    key = configuration.keys["cache"]
    enabled = (await configuration.values(ctx, [key])).get(key, "")
    try:
        return {} if enabled is None else await ctx.call("ClearCache", {})
    except CommandFailed as failure:
        if enabled == "true" or not failure.is_refusal:
            raise
        return {}
