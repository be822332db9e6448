"""The receiver interface of Commands: the answer at once, which says whether a result will follow."""

import uuid
from datetime import timedelta

from csms.authorization.authorizer import Authorizer
from csms.common.errors import Invalid
from csms.common.messages import Message
from csms.db.pool import Connection, transaction
from csms.roaming.ocpi.cpo.commands.actions import CommandActions
from csms.roaming.ocpi.cpo.commands.results import CommandRefused, texts
from csms.roaming.ocpi.cpo.commands.worker import COMMAND_RECEIVED, TIMEOUT
from csms.roaming.ocpi.objects.commands import COMMAND_MODELS, CommandResponse, OcpiCommand
from csms.roaming.ocpi.transport.envelope import REQUEST_ID, trace_id
from csms.roaming.ocpi.transport.server import Interface, OcpiCall, Route
from csms.services import Services

_MAX_IN_FLIGHT, _MAX_PER_MINUTE = 50, 600  # for each link
_REPEAT_SECONDS = 120

# The same command again, unless the first is over so that the driver may well mean it anew.
_REPEATED = f"""
    select id from ocpi_commands c
    where peer_id = $1 and sender is not distinct from $2 and kind = $3 and body = $4
      and received_at > $6::timestamptz - interval '15 minutes'
      and (result is null or request_id = $5
           or result->>'result' = 'ACCEPTED' and kind in ('START_SESSION', 'RESERVE_NOW') and coalesce(
               (select s.ended_at is null from authorizations a join sessions s on s.authorization_id = a.id
                where (a.peer_id, a.kind, a.authid) = ($1, 'received', c.authid)),
               received_at > $6::timestamptz - interval '{_REPEAT_SECONDS} seconds'))
    order by id desc limit 1"""


class CommandReceiver:
    """Checks commands, and stores them for the worker."""

    def __init__(self, services: Services, authorizer: Authorizer) -> None:
        self._services, self._authorizer = services, authorizer
        self.interface = Interface("commands", "RECEIVER", [Route("POST", "/{command}", self._answer)])

    async def _answer(self, call: OcpiCall) -> CommandResponse:
        seconds, name = TIMEOUT // timedelta(seconds=1), call.param("command").upper()
        model = next((model for kind, model in COMMAND_MODELS.items() if kind == name), None)
        if model is None:
            return CommandResponse(result="NOT_SUPPORTED", timeout=seconds)
        try:
            await self._accept(call, name, await call.body(model))
        except (CommandRefused, Invalid) as refusal:
            response = refusal.response if isinstance(refusal, CommandRefused) else "REJECTED"
            return CommandResponse(result=response, timeout=seconds, message=texts(refusal.message))
        self._services.bus.publish(COMMAND_RECEIVED, None)
        return CommandResponse(result="ACCEPTED", timeout=seconds)

    async def _accept(self, call: OcpiCall, kind: str, command: OcpiCommand) -> None:
        link, now, authid = call.link, self._services.clock.now(), str(uuid.uuid4())
        if not (command.response_url.isprintable() and link.allows(command.response_url)):
            raise Invalid("guest-response-url")
        await CommandActions(self._services, self._authorizer, link, call.sender, authid).prepare(command)
        same = link.peer.id, str(call.sender) if call.sender else None, kind, command.as_json()
        request_id, correlation_id = trace_id(call.request.headers, REQUEST_ID), call.correlation_id
        async with transaction(self._services.pool) as db:
            await db.execute("select pg_advisory_xact_lock(hashtext('fairamp commands'), $1)", link.peer.id)
            if first := await db.fetchval(_REPEATED, *same, request_id, now):
                again = "update ocpi_commands set due_at = $2, attempts = 0 where id = $1 and due_at is null"
                await db.execute(again, first, now)  # its result is posted once more
                return
            await self._require_room(db, link.peer.id)
            insert = """insert into ocpi_commands (peer_id, sender, kind, body, request_id, correlation_id, authid,
                                                   received_at, due_at) values ($1, $2, $3, $4, $5, $6, $7, $8, $8)"""
            await db.execute(insert, *same, request_id, correlation_id, authid, now)

    async def _require_room(self, db: Connection, peer_id: int) -> None:
        query = """select count(*) filter (where result is null),
                          count(*) filter (where received_at > $2::timestamptz - interval '1 minute')
                   from ocpi_commands where peer_id = $1 and received_at > $2::timestamptz - $3::interval"""
        ((in_flight, recent),) = await db.fetch(query, peer_id, self._services.clock.now(), TIMEOUT)
        if in_flight >= _MAX_IN_FLIGHT or recent >= _MAX_PER_MINUTE:
            raise CommandRefused("REJECTED", Message("guest-commands-too-many"))
