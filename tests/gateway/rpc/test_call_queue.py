import asyncio
import json
from datetime import timedelta

import pytest

from csms.fleet.commands import CommandOutcome, CommandResult, SetLimit
from csms.fleet.dispatch import send
from csms.gateway.rpc.call_queue import MAX_QUEUED, CallQueue
from csms.power.model.schedule import constant
from tests.support.provider import Refused
from tests.support.waiting import until


def reset(alpha, payload=None):
    return alpha.run("charger call", id="CP0", action="Reset", payload=payload or {"type": "Soft"})


async def test_any_call_shows_the_reply_whatever_its_status(alpha, wire):
    await alpha.yard()
    await wire(answer=lambda *_: (3, {"status": "Rejected"}))
    assert await reset(alpha) == {"status": "Rejected"}


async def test_each_failure_names_its_reason(alpha, wire, clock):
    await alpha.yard()
    with pytest.raises(Refused, match="CP0 is offline"):
        await reset(alpha)
    charger = await wire(answer=lambda *_: (4, "NotSupported", "no resets here", {}))
    with pytest.raises(Refused, match="NotSupported no resets here"):
        await reset(alpha)
    with pytest.raises(Refused, match=r"1\.6, where this Reset is not valid: type"):
        await reset(alpha, {"type": "Gentle"})
    charger.answer = lambda *_: None
    unanswered = asyncio.create_task(reset(alpha))
    await until(lambda: len(charger.calls), 2)
    await clock.jump(30)
    with pytest.raises(Refused, match="did not answer Reset in 30 s"):
        await unanswered


async def test_an_invalid_reply_gets_a_result_error_on_21(alpha, wire):
    await alpha.yard()
    charger = await wire(version="2.1", answer=lambda *_: (3, {"status": "Maybe"}))
    with pytest.raises(Refused, match="invalid reply"):
        await reset(alpha, {"type": "Immediate"})
    frame = await charger.frames.get()
    assert (frame[0], frame[2]) == (5, "PropertyConstraintViolation")


async def test_limits_cannot_be_changed_behind_the_controllers_back(alpha, wire):
    await alpha.yard(limit_amps=32)
    await wire()
    with pytest.raises(Refused, match="only the site's controller sets limits"):
        await alpha.run("charger call", id="CP0", action="ClearChargingProfile", payload={})


async def test_a_late_or_overtaken_command_is_not_sent(alpha, wire):
    await alpha.yard()
    charger = await wire()

    async def set_limit(amps, sequence, seconds=5):
        command = SetLimit(1, None, constant(amps), 1, sequence, lowers=False)
        return (await send(alpha.services, 1, command, timedelta(seconds=seconds))).outcome

    assert await set_limit(6, (2, 1)) is CommandOutcome.ACCEPTED
    assert await set_limit(32, (1, 99)) is CommandOutcome.NOT_SENT
    assert await set_limit(32, (2, 2), seconds=-1) is CommandOutcome.NOT_SENT
    assert charger.limits("TxDefaultProfile") == [6]


@pytest.fixture
def queue(clock):
    sent = []
    calls = CallQueue(lambda message: sent.append(json.loads(message)[2]) or True, clock)

    async def ask(action, **options):
        task = asyncio.create_task(calls.call(action, {}, clock.now() + timedelta(seconds=10), **options))
        await asyncio.sleep(0)
        return task

    return calls, ask, sent


async def test_a_decrease_jumps_the_queue_and_replaces_a_queued_raise(queue):
    calls, ask, sent = queue
    asked = [await ask("Reset"), await ask("Raise", slot=1), await ask("Lower", slot=1, urgent=True)]
    assert sent == []
    calls.set_open(is_open=True)
    assert sent == ["Lower"]
    calls.finish(CommandResult(CommandOutcome.ACCEPTED))
    calls.close()
    assert sent == ["Lower", "Reset"]
    assert [(await task).outcome for task in asked] == [
        CommandOutcome.UNANSWERED,
        CommandOutcome.NOT_SENT,
        CommandOutcome.ACCEPTED,
    ]


async def test_the_queue_is_bounded(queue):
    calls, ask, _ = queue
    asked = [await ask("Reset") for _ in range(MAX_QUEUED + 1)]
    assert "calls waiting" in str((await asked[-1]).reason)
    calls.close()
    await asyncio.gather(*asked)
