"""The results of the commands that we have sent. One may come before the response, twice, late, or never."""

from collections.abc import Sequence
from datetime import datetime

from csms.db.pool import Db, Pool, transaction
from csms.roaming import reported_charges
from csms.roaming.ocpi.emsp.commands.chargers import in_language
from csms.roaming.ocpi.objects.commands import OcpiCommandResult
from csms.roaming.ocpi.objects.types import OcpiDisplayText, Party
from csms.roaming.ocpi.transport.links import Link
from csms.roaming.ocpi.transport.server import Interface, OcpiCall, Route, not_found
from csms.roaming.reported_charges import Setback
from csms.services import Services

SETBACKS: dict[str, Setback] = {
    "CANCELED_RESERVATION": "cancelled",
    "EVSE_OCCUPIED": "in-use",
    "EVSE_INOPERATIVE": "out-of-service",
    "NOT_SUPPORTED": "not-offered",
    "TIMEOUT": "no-answer",
}  # any other counts as refused
_GONE = "UNKNOWN_SESSION", "UNKNOWN_RESERVATION"


def is_success(kind: str, result: str) -> bool:
    """Say whether a command has had its effect. A reservation that is gone needs no cancelling."""
    return result == "ACCEPTED" or (kind == "CANCEL_RESERVATION" and result in (*_GONE, "CANCELED_RESERVATION"))


def results_interface(services: Services) -> Interface:
    """Return the interface to which results are posted."""

    async def post(call: OcpiCall) -> None:
        query = """select party from ocpi_sent_commands c join away_charges a on a.id = c.charge_id
                   where c.id = $1 and a.peer_id = $2"""
        party = await services.pool.fetchval(query, command_id := call.param("id").lower(), call.link.peer.id)
        if party is None or not call.is_from(Party(*party.split("*"))):
            raise not_found()
        body = await call.body(OcpiCommandResult)
        await store_result(services.pool, call.link, command_id, body.result, body.message, services.clock.now())

    return Interface("commands", "SENDER", [Route("POST", "/{command}/{id}", post)])


async def store_result(
    pool: Pool, link: Link, command_id: str, result: str, message: Sequence[OcpiDisplayText] | None, now: datetime
) -> None:
    """Store a command's first result, and what follows from it. An operator may later cancel a reservation."""
    query = """select c.kind, c.charge_id, coalesce(d.language, d.browser_language) as language
               from ocpi_sent_commands c join away_charges a on a.id = c.charge_id
               left join drivers d on d.id = a.driver_id
               where c.id = $1 and (c.result is null or (c.kind, c.result, $2::text)
                                                        = ('RESERVE_NOW', 'ACCEPTED', 'CANCELED_RESERVATION'))
               for update of c"""
    async with transaction(pool) as db:
        if command := await db.fetchrow(query, command_id, result):
            note = in_language(message or (), command["language"])
            await db.execute(
                "update ocpi_sent_commands set result = $2, note = $3 where id = $1", command_id, result, note
            )
            await _apply(db, link, command["kind"], command["charge_id"], result, note, now)


async def _apply(db: Db, link: Link, kind: str, charge_id: int, result: str, note: str | None, now: datetime) -> None:
    if kind in ("STOP_SESSION", "CANCEL_RESERVATION"):
        await reported_charges.set_stop(db, charge_id, "accepted" if is_success(kind, result) else "failed", now)
    elif kind != "UNLOCK_CONNECTOR" and is_success(kind, result):
        await reported_charges.agreed(db, charge_id, now, will_report=bool(link.endpoint("sessions", "SENDER")))
    elif kind != "UNLOCK_CONNECTOR":
        await reported_charges.not_begun(db, charge_id, SETBACKS.get(result, "refused"), note, now)
