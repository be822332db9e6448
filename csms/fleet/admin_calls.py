"""`csms charger`: commands that reach the charger itself."""

from typing import Annotated, Any

from pydantic import Field

from csms.fleet.admin_chargers import OneCharger
from csms.fleet.commands import RawCall, require_accepted, send
from csms.fleet.lookup import find_charger
from csms.operations.context import Context
from csms.operations.declare import operation
from csms.operations.fields import Name, Unaudited
from csms.operations.keys import Role


class AnyCall(OneCharger):
    action: Name = Field(description="The OCPP action, as the charger's version spells it.")
    payload: Annotated[dict[str, Any], Unaudited] = Field(description="The request, as JSON.")


@operation(
    "charger call",
    "POST /chargers/{id}/calls",
    Role.OPERATOR,
    arguments=["action", "payload"],
    example="""CP1 Reset '{"type": "Soft"}'""",
    reaches_out=True,
)
async def call_charger(ctx: Context, call: AnyCall) -> dict[str, Any]:
    """Send any OCPP call, and show the charger's reply. Calls that change a managed charger's limits are refused."""
    charger = await find_charger(ctx.db, call.id)
    answer = await send(ctx.services, charger.id, RawCall(call.action, call.payload, not charger.managed))
    require_accepted(answer, charger.ocpp_id)
    return answer.payload
