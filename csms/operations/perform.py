"""The one path that every operation takes: access, validation, the work, audit, and announcements."""

import contextlib
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from csms.operations import audit
from csms.operations.access import require_leave_to_try, require_own_sites
from csms.operations.context import Context, Services
from csms.operations.declare import Operation
from csms.operations.fields import as_invalid
from csms.operations.keys import Principal
from csms.operations.listing import ListQuery, Page, Paging, page_in_memory
from csms.store.database import transaction


class _Undo(Exception):
    pass


class Performer:
    def __init__(self, operations: Sequence[Operation], services: Services, parts: Sequence[object]) -> None:
        self.operations = {operation.command: operation for operation in operations}
        self.services, self._parts = services, parts

    async def perform(
        self,
        principal: Principal,
        operation: Operation | str,
        fields: Mapping[str, object],
        body: AsyncIterator[bytes] | None = None,
    ) -> Any:
        """The operation's output; for a list, a `Page`. Every refusal is a `Failure`."""
        if isinstance(operation, str):
            operation = self.operations[operation]
        require_leave_to_try(principal, operation)
        try:
            given = operation.input.model_validate(fields)
        except ValidationError as error:
            raise as_invalid(error) from None
        pool, atomic = self.services.pool, operation.changes_state and not operation.reaches_out
        is_long = isinstance(given, ListQuery)
        with contextlib.suppress(_Undo):
            async with transaction(pool) if atomic or is_long else contextlib.nullcontext(pool) as db:
                if is_long:  # the plan that suits a busy site or driver would read a whole table for a rare one
                    await db.execute("set local plan_cache_mode = force_custom_plan")
                await require_own_sites(db, principal, operation, given)
                ctx = Context(self.services, db, self.services.clock.now(), self._parts, principal, body)
                if operation.reaches_out:
                    await audit.record(ctx, operation, given)
                result = await operation.function(ctx, given)
                if ctx.dry_run:
                    raise _Undo
                if atomic:
                    await audit.record(ctx, operation, given)
            for announce in ctx.after_commit:
                announce()
        if isinstance(given, Paging) and not isinstance(result, Page):
            return page_in_memory(result, given)
        return result
