import math
import sys
from datetime import UTC, datetime
from decimal import Decimal

import pytest

import csms.app  # noqa: F401 (it imports every topic and service)
from csms.bus import Bus, Endpoint, Topic
from csms.bus.codec import codecs_of
from csms.bus.encryption import MAX_AGE_SECONDS, MessageCipher
from csms.fleet import commands
from csms.fleet.dispatch import COMMANDS, CommandRequest

NOW = datetime(2027, 1, 31, tzinfo=UTC)


def test_every_topic_and_service_has_a_codec():
    modules = [module for name, module in sys.modules.items() if name.startswith("csms.")]
    channels = {each for module in modules for each in vars(module).values() if isinstance(each, Topic | Endpoint)}
    assert COMMANDS in channels
    for channel in channels:
        assert len(codecs_of(channel)) == (2 if isinstance(channel, Endpoint) else 1), channel.name


def test_a_command_arrives_as_it_was_sent_and_nothing_else_can_pass_for_one():
    codec, _ = codecs_of(COMMANDS)
    schedule = (commands.SchedulePeriod(commands.EPOCH, 6.1), commands.SchedulePeriod(NOW, math.inf))
    limit = commands.SetLimit(1, None, schedule, 2, (3, 4), lowers=True, watts=(commands.Watts(1400, None),))
    for command in (limit, commands.ShowCost("7", Decimal("1.10")), commands.ListRoots(), commands.ReadProfiles()):
        assert codec.decode(codec.encode(CommandRequest(command, NOW))) == CommandRequest(command, NOW)
    with pytest.raises(ValueError, match="datetime is no Command"):
        codec.decode(codec.encode(CommandRequest(commands.ListRoots(), NOW)).replace("ListRoots", "datetime"))


def test_a_message_decrypts_once_for_its_purpose_while_it_is_fresh():
    now = [1000.0]
    sender, receiver = (MessageCipher(bytes(32), lambda: now[0]) for _ in range(2))
    first, late = sender.encrypt(b"x" * 100_000, b"all"), sender.encrypt(b"late", b"all")
    with pytest.raises(ValueError, match="not for this node"):
        receiver.decrypt(first, b"another")
    assert receiver.decrypt(first, b"all") == b"x" * 100_000
    now[0] += MAX_AGE_SECONDS
    with pytest.raises(ValueError, match="came twice"):
        receiver.decrypt(first, b"all")
    now[0] += 1
    for encrypted in (first, late):
        with pytest.raises(ValueError, match="check the nodes' clocks"):
            receiver.decrypt(encrypted, b"all")


def test_a_listener_that_leaves_or_fails_disturbs_no_other(caplog):
    bus, topic, heard = Bus(), Topic[int]("news"), []
    leave = bus.subscribe(topic, lambda _: leave())
    bus.subscribe(topic, heard.append)
    bus.subscribe(topic, lambda number: 1 / number)
    bus.subscribe(topic, heard.append)
    bus.publish(topic, 0)
    assert (heard, caplog.messages) == ([0, 0], ["a listener failed"])
    caplog.clear()
