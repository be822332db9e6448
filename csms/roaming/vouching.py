"""What we say about a token: as its home, or as a priority authority."""

import uuid
from dataclasses import replace
from datetime import datetime
from typing import Literal

from csms.access import authorizations
from csms.access.authorizations import VALIDITY, Leave
from csms.access.decision import Decision, Status
from csms.access.registry import Applicant, levels
from csms.access.tokens import decide_own
from csms.access.unknown import is_vehicle, vehicle_uid
from csms.accounts.peers import Peer
from csms.operations.context import Services
from csms.store.database import Db
from ispcp import AuthorizeReply, split_short_form

# A token that is kept to some of our sites is blocked everywhere else.
_REFUSALS: dict[Status, Literal["expired", "no-credit", "unknown"]] = {
    Status.EXPIRED: "expired",
    Status.NO_CREDIT: "no-credit",
    Status.UNKNOWN: "unknown",
}


async def vouch(db: Db, host: Peer, userid: str, now: datetime) -> AuthorizeReply:
    if host.state != "active":
        return AuthorizeReply(status="blocked")
    (decision,) = await decide_own(db, [(userid, None)], now)
    if not decision.accepted:
        return _refusal(decision)
    leave = Leave(str(uuid.uuid4()), now + VALIDITY)
    await authorizations.record(db, "given", replace(decision, peer_id=host.id), leave, None, now)
    return AuthorizeReply(status="accepted", authid=leave.authid, expires=leave.expires_at, priority=decision.priority)


def is_foreign(name: str, provider_id: str) -> bool:
    """Whether it is a vehicle or another provider's token, so that only the registry can know it."""
    short = split_short_form(name)
    return is_vehicle(name) or bool(short and short[0].lower() != provider_id.lower())


async def level_of(services: Services, asker: Peer, name: str) -> AuthorizeReply:
    if asker.state != "active":
        return AuthorizeReply(status="blocked")
    now, short = services.clock.now(), split_short_form(name)
    if not is_foreign(name, services.provider_id):
        (decision,) = await decide_own(services.pool, [(short[1] if short else name, None)], now)
        return (
            AuthorizeReply(status="accepted", priority=decision.priority) if decision.accepted else _refusal(decision)
        )
    registered = vehicle_uid(name) if is_vehicle(name) else name.upper()
    (level,) = await levels(services.pool, [Applicant(None, None, registered)], now)
    return AuthorizeReply(status="accepted", priority=level) if level else AuthorizeReply(status="unknown")


def _refusal(decision: Decision) -> AuthorizeReply:
    return AuthorizeReply(status=_REFUSALS.get(decision.status, "blocked"))
