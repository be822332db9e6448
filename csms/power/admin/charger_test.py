"""`csms charger test`."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from csms.bus import NoResponder
from csms.common.errors import Conflict, NotFound, Unavailable
from csms.fleet.admin.chargers import OneCharger
from csms.fleet.lookup import Charger, find_charger
from csms.fleet.status import MAX_EVSES
from csms.operations.context import Context
from csms.operations.declare import Output, operation
from csms.operations.fields import Worded
from csms.operations.principal import Role
from csms.operations.scope import CHARGER, SiteScoped
from csms.power.charger_test.runner import START_CHARGER_TEST, ChargerTestRequest
from csms.power.charger_test.steps import Result
from csms.power.runtime.site_state import state_of


class NewChargerTest(OneCharger):
    connector: int | None = Field(None, ge=1, le=MAX_EVSES, description="By default the one that has a car.")
    power_cut: bool = Field(False, description="You switch its power off and on, in place of a reset from here.")
    anyway: bool = Field(False, description="Test although its rating cannot be kept free, or it has a second car.")


class ChargerTestStep(Output):
    step: str
    result: Result
    detail: Worded


class ChargerTest(Output):
    charger: str
    connector: int
    started_at: datetime
    state: Literal["running", "ended", "interrupted"]
    doing: Worded | None = Field(description="While it runs: what is happening, or what you have to do.")
    steps: list[ChargerTestStep]


@operation(
    "charger test",
    "POST /chargers/{id}/test",
    Role.OPERATOR,
    example="CP1",
    calls_external=True,
    scope=SiteScoped(id=CHARGER),
)
async def start_test(ctx: Context, new: NewChargerTest) -> ChargerTest:
    """Test a charger with a car plugged in. It takes about six minutes, and restarts the charger.

    Does it obey, pause and resume gently, on which phases, and on time?
    What does it draw after a restart with no server? The result holds for the others of its model and firmware.
    """
    charger = await find_charger(ctx.db, new.id)
    if not (charger.managed and charger.site_id):
        raise Conflict(f"{charger.ocpp_id} is sent no limits, so there is nothing to test; see csms site check")
    if not charger.online:
        raise Unavailable(f"{charger.ocpp_id} is offline")
    request = ChargerTestRequest(charger.id, new.connector, new.power_cut, new.anyway)
    try:
        obstacle = await ctx.services.bus.request(START_CHARGER_TEST, request, key=charger.site_id)
    except NoResponder:
        raise Unavailable(f"the site {charger.site} has only just got its limit; try again") from None
    if obstacle:
        raise Conflict(f"{charger.ocpp_id} cannot be tested now: {obstacle}")
    return await _latest(ctx, charger)


@operation("charger test-result", "GET /chargers/{id}/test", Role.VIEWER, example="CP1", scope=SiteScoped(id=CHARGER))
async def show_test(ctx: Context, one: OneCharger) -> ChargerTest:
    """Show a charger's latest test, or how far it has come."""
    return await _latest(ctx, await find_charger(ctx.db, one.id))


async def _latest(ctx: Context, charger: Charger) -> ChargerTest:
    site = await state_of(ctx.services, charger.site_id) if charger.site_id else None
    test = await ctx.db.fetchrow("select * from charger_tests where charger_id = $1", charger.id)
    if test is None:
        raise NotFound(f"{charger.ocpp_id} has not been tested; see csms charger test")
    is_running = site is not None and site.tested_charger_id == charger.id
    return ChargerTest(
        charger=charger.ocpp_id,
        state="ended" if test["ended_at"] else "running" if is_running else "interrupted",
        doing=test["doing"] if is_running else None,
        **{name: test[name] for name in ("connector", "started_at", "steps")},
    )
