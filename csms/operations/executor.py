"""The one path that every operation takes: access, validation, the work, audit, publishing, and masking."""

import contextlib
import functools
from collections.abc import AsyncGenerator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from csms.common.errors import Failure
from csms.common.validation_messages import as_invalid
from csms.db.isolation.connections import OwnerPool, refusing_others_rows
from csms.db.pool import Pool, transaction
from csms.operations import audit
from csms.operations.context import Context, Stream, T
from csms.operations.declare import Identify, Input, LiveStream, Operation, StreamBatch
from csms.operations.owners.access import OwnerChoice
from csms.operations.owners.choice import choose_owner
from csms.operations.pagination import ListQuery, Page, Paging, page_in_memory
from csms.operations.permissions import require_own_sites, require_permission
from csms.operations.principal import Principal
from csms.operations.token_masks import hide_tokens, mask_card, may_see_cards, token_inputs
from csms.services import Services


class _RollBack(Exception):
    """Leaves the transaction of a dry run without committing."""


class OperationExecutor:
    """Runs operations for the API and the pages."""

    def __init__(self, operations: Sequence[Operation], services: Services, parts: Sequence[object]) -> None:
        self.operations = {operation.command: operation for operation in operations}
        self.services, self._parts = services, parts

    async def perform(
        self, principal: Principal, operation: Operation | str, fields: Mapping[str, object], body: Stream | None = None
    ) -> Any:
        """Run an operation and return its output, which for a list is a `Page`. Every refusal is a `Failure`."""
        if isinstance(operation, str):
            operation = self.operations[operation]
        require_permission(principal, operation)
        try:
            own_fields = dict(fields)
            choice = OwnerChoice.model_validate(
                {"owner": own_fields.pop("owner", None)} if operation.takes_owner else {}
            )
            given = operation.own_input.model_validate(own_fields)
        except ValidationError as error:
            raise as_invalid(error) from None
        ids_of_pins = await self._replace_pins(self.pool_of(principal), operation, given)
        ctx = await self._context(principal, operation, given, choice.owner, body)
        try:
            with refusing_others_rows() if ctx.owner_id else contextlib.nullcontext():
                result = await self._run(ctx, operation, given)
        except Failure as failure:
            for uid in [] if may_see_cards(principal) else ids_of_pins:
                failure.args = (failure.message.replace(uid, mask_card(uid)),)
            raise
        if isinstance(result, LiveStream):
            return LiveStream(functools.partial(self._follow, result, principal))
        await hide_tokens(self.pool_of(principal), principal, result)  # first, so a search finds only what is shown
        if isinstance(given, Paging) and not isinstance(result, Page):
            return page_in_memory(result, given)
        return result

    def part(self, kind: type[T]) -> T:
        """Return the part of the server that has this type."""
        return next(part for part in self._parts if isinstance(part, kind))

    def pool_of(self, principal: Principal) -> Pool:
        """Return the pool that has all that a caller may see."""
        pool = self.services.pool
        return pool if principal.owner_id is None else OwnerPool(pool, principal.owner_id)

    async def _context(
        self, principal: Principal, operation: Operation, given: Input, owner: str | None, body: Stream | None
    ) -> Context:
        """Return a context whose database has only the rows of the owner that the operation is for, if it is."""
        services, is_staff = self.services, principal.owner_id is None
        if owner_id := await choose_owner(services.pool, principal, operation, given, owner):
            pool = OwnerPool(services.pool, owner_id, lending=is_staff and operation.changes_state)
            services = replace(services, pool=pool)
        ctx = Context(services, services.pool, services.clock.now(), self._parts, principal, body, owner_id)
        if owner and is_staff:
            ctx.names_owner, ctx.audit_details["owner"] = True, owner
        return ctx

    async def _replace_pins(self, pool: Pool, operation: Operation, given: Input) -> list[str]:
        """Put a token's id in the place of its PIN, so that nothing can repeat the PIN. Return those ids."""
        ids, query = [], "select uid from tokens where token_key(pin) = token_key($1) and pin is not null order by id"
        for name in token_inputs(operation):
            value = getattr(given, name)
            if isinstance(value, str) and (uid := await pool.fetchval(query, value)):
                setattr(given, name, uid)
                ids.append(uid)
        return ids

    async def _follow(self, live: LiveStream, listener: Principal, identify: Identify) -> AsyncGenerator[StreamBatch]:
        """Mask each batch for the listener as they were last identified, since their role may change."""

        async def identify_again() -> Principal | None:
            nonlocal listener
            listener = (found := await identify()) or listener
            return found

        async with contextlib.aclosing(live.follow(identify_again)) as batches:
            async for batch in batches:
                await hide_tokens(self.pool_of(listener), listener, batch.items)
                yield batch

    async def _run(self, ctx: Context, operation: Operation, given: Input) -> Any:
        pool, atomic = ctx.services.pool, operation.changes_state and not operation.calls_external
        is_long = isinstance(given, ListQuery)
        with contextlib.suppress(_RollBack):
            async with transaction(pool) if atomic or is_long else contextlib.nullcontext(pool) as db:
                if is_long:  # the plan that suits a busy site or driver would read a whole table for a rare one
                    await db.execute("set local plan_cache_mode = force_custom_plan")
                await require_own_sites(db, ctx.principal, operation, given)
                ctx.db, ctx.now = db, self.services.clock.now()
                if operation.calls_external:
                    await audit.record(ctx, operation, given)
                result = await operation.function(ctx, given)
                if ctx.dry_run:
                    raise _RollBack
                if atomic:
                    await audit.record(ctx, operation, given)
            for publish in ctx.after_commit:
                publish()
        return result
