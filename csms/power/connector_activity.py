"""`csms charger connectors`: what is happening on each connector of a charger."""

from typing import Literal

from pydantic import Field

from csms.db.pool import Row
from csms.fleet.admin.chargers import ONE_CHARGER, OneCharger
from csms.fleet.fields.availability import CONNECTOR_STATE_SQL
from csms.fleet.lookup import find_charger
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Number, Worded
from csms.power.admin.status import explain_session
from csms.sessions.admin import OneSession
from csms.sessions.energy.power import latest_readings

Activity = Literal[
    "free", "plugged-in", "charging", "waiting", "resting", "reserved", "out-of-service", "faulty", "unknown"
]

_BY_STATE: dict[str, Activity] = {
    "free": "free",
    "plugged-in": "plugged-in",
    "reserved": "reserved",
    "out-of-service": "out-of-service",
    "faulted": "faulty",
}
_MIN_CHARGING_W = 100  # less is what a car's electronics take


class ConnectorActivity(Output):
    """What is happening on one connector."""

    connector: int
    activity: Activity = Field(
        description="A car that is `waiting` gets no current, and one that is `resting` takes none."
        " On an offline charger it is `unknown`."
    )
    error: str | None = Field(description="The fault that the charger last reported for it.")
    session: int | None = Field(description="The id of its running charging session.")
    power_w: Number | None = Field(description="Its car's power, if the charger is online and has reported it lately.")
    limit_amps: Number | None
    explanation: Worded | None = Field(description="Why its car has that limit.")


@operation("charger connectors", "GET /chargers/{id}/connectors", Role.VIEWER, example="CP1", scope=ONE_CHARGER)
async def list_connectors(ctx: Context, one: OneCharger) -> list[ConnectorActivity]:
    """Show what is happening on each connector of a charger."""
    query = f"""
        select e.number, c.online, {CONNECTOR_STATE_SQL} as state,
               (select max(error) from connectors where evse_id = e.id) as error,
               (select max(id) from sessions where evse_id = e.id and occupies and ended_at is null) as session
        from evses e join chargers c on c.id = e.charger_id where c.id = $1 order by e.number"""
    return [await _connector(ctx, row) for row in await ctx.db.fetch(query, (await find_charger(ctx.db, one.id)).id)]


async def _connector(ctx: Context, row: Row) -> ConnectorActivity:
    power_w = limit_amps = explanation = None
    if row["session"] and row["online"]:
        power_w = (await latest_readings(ctx.db, row["session"], ctx.now)).power_w
        explained = await explain_session.function(ctx, OneSession(id=row["session"]))
        limit_amps, explanation = explained.limit_amps, explained.explanation
    is_held = limit_amps == 0 and explanation is not None and explanation.code != "explain-observed"
    return ConnectorActivity(
        connector=row["number"],
        activity=_activity(row, power_w, is_held=is_held),
        error=row["error"],
        session=row["session"],
        power_w=power_w,
        limit_amps=limit_amps,
        explanation=explanation,
    )


def _activity(row: Row, power_w: float | None, *, is_held: bool) -> Activity:
    if row["session"] and row["online"] and row["state"] != "faulted":
        return "waiting" if is_held else "resting" if power_w is not None and power_w < _MIN_CHARGING_W else "charging"
    return _BY_STATE.get(row["state"], "unknown")
