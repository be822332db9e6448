import click
import pytest

from chargepoint_sim.cli import commands as simulator
from csms.cli.main import root
from tests.support.provider import PASSWORD, Refused


def commands_of(group):
    """Each with the group that it is in."""
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        yield from commands_of(command) if isinstance(command, click.Group) else [(group, name, command)]


def test_no_command_keeps_only_the_last_of_a_repeated_flag():
    tried = 0
    for group, name, command in [*commands_of(root()), *commands_of(simulator)]:
        for option in command.params:
            if isinstance(option, click.Argument) or option.multiple or (option.is_flag and not option.secondary_opts):
                continue
            flag, tried = option.opts[0], tried + 1
            words = [flag, *option.secondary_opts] if option.is_flag else [flag, "1", f"{flag}=2"]
            with pytest.raises(click.UsageError, match=f"{flag} .*more than once"):
                group.main([name, *words], standalone_mode=False)
    assert tried > 400


async def test_a_command_goes_to_every_site_that_is_named(alpha):
    for site in ("s1", "s2"):
        await alpha.run("site add", name=site)
        await alpha.run("charger add", id=f"at-{site}", site=site, password=PASSWORD)
    assert await alpha.column("charger reset", "charger", site=["s1", "s2", "S1"]) == ["at-s1", "at-s2"]
    assert await alpha.column("charger reset", "charger", site="s2") == ["at-s2"]
    key = (await alpha.run("key add", name="one", role="operator", site=["s2"]))["key"]
    with pytest.raises(Refused, match="have no site s1"):
        await alpha.run("charger reset", key, site=["s2", "s1"])
    with pytest.raises(Refused, match="more than once"):
        await alpha.run("charger list", site=["s1", "s2"])
