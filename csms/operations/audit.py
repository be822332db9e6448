"""The audit log: who changed what, and when."""

from datetime import datetime
from typing import Any, Literal

from csms.db.isolation.tables import PROVIDER
from csms.db.pool import Db
from csms.operations.context import Context
from csms.operations.declare import Input, Operation, Output, operation
from csms.operations.fields import Unaudited
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import HistoryQuery
from csms.operations.principal import Principal, Role
from csms.operations.token_masks import token_inputs, without_pins

_CALLER_COLUMNS = {"key": "api_key_id", "user": "user_id", "driver": "driver_id"}
_CALLER_NAME_SQL = "coalesce(k.name, u.name, d.name, 'a driver')"


async def record(ctx: Context, performed: Operation, given: Input) -> None:
    """Write the entry for an operation, with its input. PINs and `Unaudited` fields are left out."""
    details = given.model_dump(mode="json", exclude_unset=True)
    for name, field in type(given).model_fields.items():
        if name in details and Unaudited in field.metadata:
            details[name] = "(not recorded)"
    details |= ctx.audit_details
    named = {name: details[name] for name in token_inputs(performed) if details.get(name)}
    pins = await without_pins(ctx.db, named.values())
    details |= {name: pins.get(uid, uid) for name, uid in named.items()}
    await write(ctx.db, ctx.principal, performed.command, details, ctx.now)


async def write(db: Db, principal: Principal, command: str, details: dict[str, object], now: datetime) -> None:
    """Write an entry as it is given."""
    caller = _CALLER_COLUMNS[principal.kind]
    insert = f"""insert into audit_entries (at, {caller}, operation, details, owner_id)
                 values ($1, $2, $3, $4, coalesce($5, (select owner_id from drivers where id = $6), {PROVIDER}))"""
    driver_id = principal.id if principal.kind == "driver" else None
    await db.execute(insert, now, principal.id, command, details, principal.owner_id, driver_id)


class AuditEntry(Output):
    """A change that somebody made."""

    id: int
    at: datetime
    by: str
    kind: Literal["key", "user", "driver"]
    operation: str
    details: dict[str, Any]


@operation("audit list", "GET /audit", Role.ADMIN, example="--limit 20")
async def list_audit(ctx: Context, query: HistoryQuery) -> list[AuditEntry]:
    """List who changed what, by a command, the API or the dashboard. The newest come first."""
    keyset = KeysetQuery.newest_first(query, "e.id").search(_CALLER_NAME_SQL, "e.operation", "e.details::text")
    sql = f"""select e.id, e.at, {_CALLER_NAME_SQL} as by, e.operation, e.details,
                     case when k.id is not null then 'key' when u.id is not null then 'user' else 'driver' end as kind
              from audit_entries e left join api_keys k on k.id = e.api_key_id left join users u on u.id = e.user_id
              left join drivers d on d.id = e.driver_id where {keyset.sql}"""
    rows = await ctx.db.fetch(sql, *keyset.values)
    return keyset.page([AuditEntry(**row) for row in rows], lambda entry: entry.id)
