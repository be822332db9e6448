"""`csms peer modules`, `pull` and `push`: the objects that are exchanged with an OCPI peer."""

from typing import Literal, cast

from pydantic import Field

from csms.accounts.peers import find_peer
from csms.common.errors import Conflict, Unavailable
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Worded
from csms.roaming.admin.peer_fields import OnePeer, require_protocol
from csms.roaming.ocpi.adapter import OcpiAdapter
from csms.roaming.ocpi.sync.puller import Pull, is_pulled
from csms.roaming.ocpi.sync.pusher import push_again
from csms.roaming.ocpi.sync.state import ModuleState, module_states
from csms.roaming.ocpi.transport.links import Link, current_link
from csms.roaming.registry import Protocols

_COLUMNS = ["module", "our_objects", "pushed_at", "their_objects", "pulled_at", "error"]


class PullRequest(OnePeer):
    """What to pull from a peer."""

    module: Literal["locations", "tariffs", "tokens", "sessions", "cdrs"] | None = Field(
        None, description="Only this module."
    )


class ModulePull(Output):
    """What the pull of one module has done."""

    module: str
    read: int
    changed: int | None
    removed: int
    skipped: int
    error: Worded | None


class PullResult(Output):
    """What has been pulled from a peer."""

    modules: list[ModulePull]


class PushResult(Output):
    """How many objects are being pushed to a peer."""

    our_objects: int


@operation("peer modules", "GET /peers/{id}/modules", Role.VIEWER, example="BETA", columns=_COLUMNS)
async def list_modules(ctx: Context, one: OnePeer) -> list[ModuleState]:
    """Show what has been pushed to an OCPI peer and pulled from it, and what has failed."""
    return await module_states(ctx.db, (await find_peer(ctx.db, one.id)).id)


@operation("peer pull", "POST /peers/{id}/pull", Role.OPERATOR, example="BETA --module locations", calls_external=True)
async def pull(ctx: Context, given: PullRequest) -> PullResult:
    """Fetch all of an OCPI peer's objects now. This also happens by itself."""
    link = await _registered_link(ctx, given.id)
    adapter, pulls = cast(OcpiAdapter, ctx.part(Protocols).of(link.peer)), []
    for module in adapter.sync.incoming:
        if given.module in (None, module.name) and is_pulled(link, module):
            tally = await Pull(ctx.services, adapter.client, module, link).run(everything=True)
            counts = {name: getattr(tally, name) for name in ("read", "changed", "removed", "skipped")}
            pulls.append(
                (tally.failure, ModulePull(module=module.name, error=tally.failure or tally.why_skipped, **counts))
            )
    if not pulls:
        raise Conflict("ocpi-nothing-to-pull", peer=link.peer.provider_id)
    if all(failures := [failure for failure, _ in pulls]):
        raise Unavailable("ocpi-pull-failed", module=pulls[0][1].module, reason=failures[0])
    return PullResult(modules=[each for _, each in pulls])


@operation("peer push", "POST /peers/{id}/push", Role.OPERATOR, example="BETA", calls_external=True)
async def push(ctx: Context, one: OnePeer) -> PushResult:
    """Send all our objects to an OCPI peer again, in the background. Changes are sent by themselves."""
    link = await _registered_link(ctx, one.id)
    await push_again(ctx.services, link.peer.id)
    states = await module_states(ctx.db, link.peer.id)
    return PushResult(
        our_objects=sum(each.our_objects or 0 for each in states if link.endpoint(each.module, "RECEIVER"))
    )


async def _registered_link(ctx: Context, name: str) -> Link:
    require_protocol(peer := await find_peer(ctx.db, name), "ocpi")
    if link := await current_link(ctx.services.pool, peer.id):
        return link
    raise Conflict("peer-not-registered", peer=peer.provider_id)
