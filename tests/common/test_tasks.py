import asyncio

from csms.common.tasks import PeriodicTask
from tests.support.waiting import until


async def test_a_routine_logs_each_new_error_once(clock, caplog):
    errors = [OSError("row 1 is locked"), OSError("row 2 is locked"), OSError("the disk is full"), KeyError("x")]

    async def work():
        if errors:
            raise errors.pop(0)

    task = asyncio.create_task((routine := PeriodicTask("trying", work, clock, every_seconds=60)).run())
    await until(lambda: routine.is_idle)
    task.cancel()
    logged = [str(record.exc_info[1]) for record in caplog.records if record.exc_info]
    assert logged == ["row 1 is locked", "the disk is full", "'x'"]
    caplog.clear()
