"""The one path that every operation takes: access, validation, the work, audit, and announcements."""

import contextlib
from collections.abc import AsyncIterator, Mapping, Sequence

from pydantic import ValidationError

from csms.errors import Forbidden
from csms.operations import audit
from csms.operations.context import Context, Services
from csms.operations.declare import Operation
from csms.operations.fields import as_invalid
from csms.operations.keys import Actor
from csms.store.database import transaction


class _Undo(Exception):
    pass


async def perform(
    operation: Operation,
    fields: Mapping[str, object],
    actor: Actor,
    services: Services,
    parts: Sequence[object],
    body: AsyncIterator[bytes] | None,
) -> object:
    if not actor.may_act_as(operation.role):
        raise Forbidden(f"{operation.command} needs the role {operation.role}, and this key has {actor.role}")
    try:
        given = operation.input.model_validate(fields)
    except ValidationError as error:
        raise as_invalid(error) from None
    atomic = operation.changes_state and not operation.reaches_out
    with contextlib.suppress(_Undo):
        async with transaction(services.pool) if atomic else contextlib.nullcontext(services.pool) as db:
            ctx = Context(services, db, services.clock.now(), parts, body)
            if operation.reaches_out:
                await audit.record(ctx, actor, operation, given)
            result = await operation.function(ctx, given)
            if ctx.dry_run:
                raise _Undo
            if atomic:
                await audit.record(ctx, actor, operation, given)
        for announce in ctx.after_commit:
            announce()
    return result
