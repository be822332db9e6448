"""Stopping a driver's charging at a peer's once their token is blocked or has expired."""

import asyncio
import contextlib

from csms.accounts.peers import peer_with_id
from csms.authorization.decision import ACCESS_CHANGED
from csms.billing.roaming_sessions import REFUSED_SQL, REPORTS_ON_SQL, UNSTOPPED_SQL, unbilled_sql
from csms.common import logs
from csms.common.tasks import PeriodicTask
from csms.db.pool import Row
from csms.roaming import reported_charges
from csms.roaming.protocol import PeerUnavailable, RoamingCommand
from csms.roaming.registry import Protocols
from csms.services import Services


class BlockedTokenStops:
    """Asks the host to stop, each minute until it gives a final answer. Anything but a yes raises an alert."""

    def __init__(self, services: Services, protocols: Protocols) -> None:
        self._services, self._protocols = services, protocols
        self.task = PeriodicTask("stopping refused tokens at peers", self._ask_all, services.clock, every_seconds=60)
        services.bus.subscribe(ACCESS_CHANGED, self.task.wake)

    async def _ask_all(self) -> None:
        refused = await self._services.pool.fetch(
            f"""select false as reported, a.id, a.peer_id, a.userid, a.authid, a.stop_answer
                from authorizations a join tokens t on t.id = a.token_id
                where {unbilled_sql("$1")} and {REFUSED_SQL} and coalesce(a.stop_answer = 'unavailable', true)
                  and not exists (select from away_charges c where {REPORTS_ON_SQL})
                union all select true, c.id, c.peer_id, t.uid, c.authid, c.stop_state
                from away_charges c join tokens t on t.id = c.token_id where {UNSTOPPED_SQL}""",
            self._services.clock.now(),
        )
        await asyncio.gather(*(self._stop_reported(row) if row["reported"] else self._ask(row) for row in refused))

    async def _stop_reported(self, charge: Row) -> None:
        """Stop a charge that its host has reported. The adapter stores the answer, which may come later."""
        host = await peer_with_id(self._services.pool, charge["peer_id"])
        with contextlib.suppress(PeerUnavailable):
            command = RoamingCommand("stop", charge["userid"], None, charge_id=charge["id"])
            await self._protocols.of(host).send_command(host, command)
        # This leaves a yes as it is.
        await reported_charges.set_stop(self._services.pool, charge["id"], "failed", self._services.clock.now())

    async def _ask(self, given: Row) -> None:
        pool = self._services.pool
        host = await peer_with_id(pool, given["peer_id"])
        # A host that cannot stop by the authid alone can still stop what the driver has started from their phone.
        known = await pool.fetch(
            """select c.cpid, c.connector from away_charges c join authorizations a using (peer_id, token_id)
               where a.id = $1 and c.started_at between a.created_at - interval '1 minute' and a.expires_at""",
            given["id"],
        )
        answer = "unknown"
        for cpid, connector in [(None, 1), *map(tuple, known)]:
            command = RoamingCommand("stop", given["userid"], cpid, connector, given["authid"])
            try:
                status = (await self._protocols.of(host).send_command(host, command)).status
            except PeerUnavailable as error:
                status = "unknown" if error.status == 400 else "unavailable"
            if status in ("accepted", "unavailable"):
                answer = status
                break
        if answer != given["stop_answer"]:
            await pool.execute("update authorizations set stop_answer = $2 where id = $1", given["id"], answer)
            logs.info("a peer was asked to stop a refused token", peer=host.provider_id, answer=answer)
