"""Stopping a driver's charging at a peer's once their token is blocked or has expired."""

import asyncio

from csms.accounts.peers import peer_with_id
from csms.authorization.decision import ACCESS_CHANGED
from csms.billing.roaming_sessions import REFUSED_SQL, unbilled_sql
from csms.common import logs
from csms.common.tasks import PeriodicTask
from csms.db.pool import Row
from csms.roaming.ispcp.client import IspcpClient
from csms.services import Services
from ispcp import ANY_CHARGER, AuthorizeRequest, PeerError


class BlockedTokenStops:
    """Asks the host each minute until it has answered for good. Anything but a yes is an alert."""

    def __init__(self, services: Services, peers: IspcpClient) -> None:
        self._services, self._peers = services, peers
        self.routine = PeriodicTask("stopping refused tokens at peers", self._recall, services.clock, every_seconds=60)
        services.bus.subscribe(ACCESS_CHANGED, self.routine.wake)

    async def _recall(self) -> None:
        refused = await self._services.pool.fetch(
            f"""select a.id, a.peer_id, a.userid, a.authid, a.stop_answer
                from authorizations a join tokens t on t.id = a.token_id
                where {unbilled_sql("$1")} and {REFUSED_SQL} and coalesce(a.stop_answer = 'unavailable', true)""",
            self._services.clock.now(),
        )
        await asyncio.gather(*map(self._ask, refused))

    async def _ask(self, given: Row) -> None:
        pool = self._services.pool
        host = await peer_with_id(pool, given["peer_id"])
        # A host that does not know ANY_CHARGER can still stop what the driver has started from their phone.
        known = await pool.fetch(
            """select c.cpid, c.connector from away_charges c join authorizations a using (peer_id, token_id)
               where a.id = $1 and c.started_at between a.created_at - interval '1 minute' and a.expires_at""",
            given["id"],
        )
        answer = "unknown"
        for cpid, connector in [(ANY_CHARGER, 1), *map(tuple, known)]:
            fields = {"userid": given["userid"], "authid": given["authid"], "cpid": cpid, "connector": connector}
            try:
                status = (await self._peers.client(host).authorize(AuthorizeRequest(action="stop", **fields))).status
            except PeerError as error:
                status = "unknown" if error.status == 400 else "unavailable"
            if status in ("accepted", "unavailable"):
                answer = status
                break
        if answer != given["stop_answer"]:
            await pool.execute("update authorizations set stop_answer = $2 where id = $1", given["id"], answer)
            logs.info("a peer was asked to stop a refused token", peer=host.provider_id, answer=answer)
