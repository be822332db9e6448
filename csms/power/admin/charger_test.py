"""`csms charger test` and `test-result`. The test itself is in `csms.power.charger_test`."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from csms.bus import NoResponder
from csms.common.errors import Conflict, NotFound, Unavailable
from csms.fleet.admin.chargers import ONE_CHARGER, OneCharger
from csms.fleet.lookup import Charger, find_charger
from csms.fleet.status import MAX_EVSES
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Worded
from csms.power.charger_test.runner import START_CHARGER_TEST, ChargerTestRequest
from csms.power.charger_test.steps import ChargerTestStep
from csms.power.runtime.snapshot_request import request_snapshot


class NewChargerTest(OneCharger):
    """Says which charger to test, and how."""

    connector: int | None = Field(
        None, ge=1, le=MAX_EVSES, description="The connector. By default, the one with a car."
    )
    power_cut: bool = Field(False, description="You will switch its power off and on, in place of a remote restart.")
    anyway: bool = Field(False, description="Test even if its rating cannot be kept free, or it has a second car.")


class ChargerTest(Output):
    """A charger's latest test."""

    charger: str
    connector: int
    started_at: datetime
    state: Literal["running", "ended", "interrupted"]
    doing: Worded | None = Field(description="While it runs: what is happening, or what you have to do.")
    steps: list[ChargerTestStep]


@operation(
    "charger test", "POST /chargers/{id}/test", Role.OPERATOR, example="CP1", calls_external=True, scope=ONE_CHARGER
)
async def start_test(ctx: Context, new: NewChargerTest) -> ChargerTest:
    """Test a charger with a car plugged in. It takes about six minutes, and restarts the charger.

    The test shows whether the charger keeps a limit, pauses, resumes gently and follows a schedule, which phases it
    uses, and what it draws after a restart with no server. The result also counts for the same model and firmware.
    """
    charger = await find_charger(ctx.db, new.id)
    if not (charger.is_controlled and charger.site_id):
        raise Conflict("test-needs-limits", charger=charger.ocpp_id)
    if not charger.online:
        raise Unavailable("named-charger-offline", charger=charger.ocpp_id)
    request = ChargerTestRequest(charger.id, new.connector, new.power_cut, new.anyway)
    try:
        obstacle = await ctx.services.bus.request(START_CHARGER_TEST, request, key=charger.site_id)
    except NoResponder:
        raise Unavailable("test-site-not-ready", site=charger.site) from None
    if obstacle:
        raise Conflict("test-not-possible-now", charger=charger.ocpp_id, reason=obstacle)
    return await _latest(ctx, charger)


@operation("charger test-result", "GET /chargers/{id}/test", Role.VIEWER, example="CP1", scope=ONE_CHARGER)
async def show_test(ctx: Context, one: OneCharger) -> ChargerTest:
    """Show the result of a charger's latest test, or how far the test has come."""
    return await _latest(ctx, await find_charger(ctx.db, one.id))


async def _latest(ctx: Context, charger: Charger) -> ChargerTest:
    site = await request_snapshot(ctx.services, charger.site_id)
    test = await ctx.db.fetchrow("select * from charger_tests where charger_id = $1", charger.id)
    if test is None:
        raise NotFound("test-never-run", charger=charger.ocpp_id)
    is_running = site is not None and site.tested_charger_id == charger.id
    state = "ended" if test["ended_at"] else "running" if is_running else "interrupted"
    return ChargerTest(**dict(test, charger=charger.ocpp_id, state=state, doing=test["doing"] if is_running else None))
