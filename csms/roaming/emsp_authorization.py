"""What we say about a token: as its home, or as a priority authority."""

import json
import uuid
from dataclasses import replace
from datetime import datetime
from typing import Any, Literal

from pydantic import ValidationError

from csms.accounts.ledger import driver_balances
from csms.accounts.peers import Peer
from csms.authorization import authorizations
from csms.authorization.authorizations import VALIDITY, AuthorizationGrant
from csms.authorization.decision import Decision, Status
from csms.authorization.priority_registry import Applicant, levels
from csms.authorization.tokens.local import decide_own
from csms.authorization.tokens.unknown import is_vehicle, vehicle_uid
from csms.db.pool import Db
from csms.services import Services
from csms.tariffs.json_files import MAX_TARIFF_BYTES
from csms.tariffs.ocpi import Tariff
from ispcp import AuthorizeReply, split_short_form

# A token that is kept to some of our sites is blocked everywhere else.
_REFUSALS: dict[Status, Literal["expired", "no-credit", "unknown"]] = {
    Status.EXPIRED: "expired",
    Status.NO_CREDIT: "no-credit",
    Status.UNKNOWN: "unknown",
}


async def vouch(db: Db, host: Peer, userid: str, now: datetime, tariff: dict[str, Any] | None = None) -> AuthorizeReply:
    """Our answer for one of our drivers at a host, which may have quoted its `tariff`."""
    if host.state != "active":
        return AuthorizeReply(status="blocked")
    (decision,) = await decide_own(db, [(userid, None)], now)
    if not decision.accepted:
        return _refusal(decision)
    if tariff and not decision.emergency and await _lacks_credit(db, decision.driver_id, str(tariff.get("currency"))):
        return AuthorizeReply(status="no-credit")
    leave = AuthorizationGrant(str(uuid.uuid4()), now + VALIDITY)
    await authorizations.record(db, "given", replace(decision, peer_id=host.id), leave, None, now)
    await keep_quote(db, host, leave.authid, tariff)
    return AuthorizeReply(status="accepted", authid=leave.authid, expires=leave.expires_at, priority=decision.priority)


async def keep_quote(db: Db, host: Peer, authid: str | None, tariff: dict[str, Any] | None) -> None:
    """The bill is checked against it. Only what we can price by is kept."""
    try:
        quote = Tariff.model_validate(tariff)
    except ValidationError:
        return
    kept = quote.model_dump(mode="json", exclude_none=True, exclude=set(quote.model_extra or ()))
    if len(json.dumps(kept)) <= MAX_TARIFF_BYTES:
        await db.execute(
            "update authorizations set quoted_tariff = $3 where (peer_id, kind, authid) = ($1, 'given', $2)",
            host.id,
            authid,
            kept,
        )


async def _lacks_credit(db: Db, driver_id: int | None, currency: str) -> bool:
    if not driver_id or not await db.fetchval("select prepaid from drivers where id = $1", driver_id):
        return False
    return not any(each.currency == currency and each.owes < 0 for each in await driver_balances(db, driver_id))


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
