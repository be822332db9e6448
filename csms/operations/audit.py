"""Who changed what, and when."""

from datetime import datetime
from typing import Any

from pydantic import Field

from csms.operations.context import Context
from csms.operations.declare import Input, Operation, Output, operation
from csms.operations.fields import Unaudited
from csms.operations.keys import Actor, Role


async def record(ctx: Context, actor: Actor, done: Operation, given: Input) -> None:
    details = given.model_dump(mode="json", exclude_unset=True)
    for name, field in type(given).model_fields.items():
        if name in details and Unaudited in field.metadata:
            details[name] = "(not recorded)"
    await ctx.db.execute(
        "insert into audit_entries (at, api_key_id, operation, details) values ($1, $2, $3, $4)",
        ctx.now,
        actor.api_key_id,
        done.command,
        details | ctx.audit_details,
    )


class AuditQuery(Input):
    limit: int = Field(100, ge=1, le=100_000, description="How many entries.")


class AuditEntry(Output):
    id: int
    at: datetime
    by: str
    operation: str
    details: dict[str, Any]


@operation("audit list", "GET /audit", Role.ADMIN, example="--limit 20")
async def list_audit(ctx: Context, query: AuditQuery) -> list[AuditEntry]:
    """List the changes made through the API, newest first."""
    rows = await ctx.db.fetch(
        """select e.id, e.at, k.name as by, e.operation, e.details
           from audit_entries e join api_keys k on k.id = e.api_key_id order by e.id desc limit $1""",
        query.limit,
    )
    return [AuditEntry(**row) for row in rows]
