"""The one path that every operation takes: access, validation, the work, audit, announcements, and masking."""

import contextlib
import functools
from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from csms.common.errors import Failure
from csms.db.pool import transaction
from csms.operations import audit
from csms.operations.context import Context
from csms.operations.declare import Batch, Identify, Input, Live, Operation
from csms.operations.fields import as_invalid
from csms.operations.pagination import ListQuery, Page, Paging, page_in_memory
from csms.operations.permissions import require_own_sites, require_permission
from csms.operations.principal import Principal
from csms.operations.token_masks import hide_tokens, masked_card, may_see_cards, token_inputs
from csms.services import Services


class _Undo(Exception):
    pass


class OperationExecutor:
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
        require_permission(principal, operation)
        try:
            given = operation.input.model_validate(fields)
        except ValidationError as error:
            raise as_invalid(error) from None
        ids_of_pins = await self._replace_pins(operation, given)
        try:
            result = await self._run(principal, operation, given, body)
        except Failure as failure:
            for uid in [] if may_see_cards(principal) else ids_of_pins:
                failure.args = (failure.message.replacing(uid, masked_card(uid)),)
            raise
        if isinstance(result, Live):
            return Live(functools.partial(self._follow, result, principal))
        await hide_tokens(self.services.pool, principal, result)  # first, so that a search finds only what is shown
        if isinstance(given, Paging) and not isinstance(result, Page):
            return page_in_memory(result, given)
        return result

    async def _replace_pins(self, operation: Operation, given: Input) -> list[str]:
        """A token may be named by its PIN. Its id then takes the PIN's place, so that nothing can repeat the PIN."""
        ids = []
        for name in token_inputs(operation):
            if isinstance(value := getattr(given, name), str) and (
                uid := await self.services.pool.fetchval(
                    "select uid from tokens where token_key(pin) = token_key($1) and pin is not null order by id", value
                )
            ):
                setattr(given, name, uid)
                ids.append(uid)
        return ids

    async def _follow(self, live: Live, listener: Principal, identify: Identify) -> AsyncGenerator[Batch]:
        """Each batch is masked for the listener as they were last identified, since their role may change."""

        async def identify_and_note() -> Principal | None:
            nonlocal listener
            listener = (found := await identify()) or listener
            return found

        async with contextlib.aclosing(live.follow(identify_and_note)) as batches:
            async for batch in batches:
                await hide_tokens(self.services.pool, listener, batch.items)
                yield batch

    async def _run(
        self, principal: Principal, operation: Operation, given: Input, body: AsyncIterator[bytes] | None
    ) -> Any:
        pool, atomic = self.services.pool, operation.changes_state and not operation.calls_external
        is_long = isinstance(given, ListQuery)
        with contextlib.suppress(_Undo):
            async with transaction(pool) if atomic or is_long else contextlib.nullcontext(pool) as db:
                if is_long:  # the plan that suits a busy site or driver would read a whole table for a rare one
                    await db.execute("set local plan_cache_mode = force_custom_plan")
                await require_own_sites(db, principal, operation, given)
                ctx = Context(self.services, db, self.services.clock.now(), self._parts, principal, body)
                if operation.calls_external:
                    await audit.record(ctx, operation, given)
                result = await operation.function(ctx, given)
                if ctx.dry_run:
                    raise _Undo
                if atomic:
                    await audit.record(ctx, operation, given)
            for announce in ctx.after_commit:
                announce()
        return result
