"""How each module of a link is doing."""

from datetime import datetime

from pydantic import Field

from csms.common.messages import Message
from csms.db.pool import Db
from csms.operations.declare import Output
from csms.operations.fields import Worded
from csms.roaming.ocpi.sync.publishing import FOR_PEER_SQL
from csms.roaming.ocpi.transport.links import Link

_STATES = """select module, pulled_at, pushed_at, progress, coalesce(l.error, skipped) as pull_error,
                    s.error as push_error
             from ocpi_pulls l full join ocpi_pushes s using (peer_id, module) where peer_id = $1 order by module"""


class ModuleState(Output):
    """What has been exchanged with a peer in one of OCPI's modules."""

    module: str
    our_objects: int | None
    pushed_at: datetime | None
    their_objects: int | None = Field(description="CDRs are not counted here, since they become bills.")
    pulled_at: datetime | None
    read_so_far: int | None = Field(description="Only during a pull.")
    error: Worded | None


async def module_states(db: Db, peer_id: int) -> list[ModuleState]:
    """Return the state of each module that has been used with a peer."""
    counts = f"""select (select count(*) from ocpi_published o where {FOR_PEER_SQL} and not is_withdrawn)
                            as our_objects,
                        (select count(*) from ocpi_received where module = $1 and peer_id = $2) as their_objects"""
    uncounted = {"our_objects": None, "their_objects": None}
    return [
        ModuleState(
            **(uncounted if row["module"] == "cdrs" else dict((await db.fetch(counts, row["module"], peer_id))[0])),
            module=row["module"],
            pushed_at=row["pushed_at"],
            pulled_at=row["pulled_at"],
            read_so_far=row["progress"],
            error=row["push_error"] or row["pull_error"],
        )
        for row in await db.fetch(_STATES, peer_id)
    ]


async def sync_advice(db: Db, link: Link) -> list[Message]:
    """Return what has gone wrong in each module's last push and pull."""
    advice = []
    for row in await db.fetch(_STATES, link.peer.id):
        if row["push_error"]:
            advice.append(Message("ocpi-push-failed", module=row["module"], reason=Message.of(row["push_error"])))
        if row["pull_error"]:
            advice.append(Message("ocpi-pull-failed", module=row["module"], reason=Message.of(row["pull_error"])))
    return advice
