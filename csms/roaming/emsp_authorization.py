"""Answering peers about a token: as its home (the eMSP), or as a priority authority."""

import json
import uuid
from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from typing import Any

from csms.accounts.ledger import driver_balances
from csms.accounts.peers import Peer
from csms.authorization import authorizations
from csms.authorization.authorizations import VALIDITY, AuthorizationGrant
from csms.authorization.decision import Decision, TokenStatus
from csms.authorization.guests import HomeAnswer
from csms.authorization.priority_registry import LevelQuery, find_levels
from csms.authorization.tokens.local import decide_own
from csms.authorization.tokens.spelling import is_vehicle, split_short_form, vehicle_uid
from csms.billing.peer_bills.price_check import readable_tariff
from csms.common.rate_limit import TokenBucket
from csms.db.pool import Db
from csms.services import Services
from csms.tariffs.json_files import MAX_TARIFF_BYTES


def unknown_id_limits() -> dict[int, TokenBucket]:
    """Return, by peer, the allowance of questions about unknown ids, so that none can try numbers until one fits."""
    return defaultdict(lambda: TokenBucket(per_second=2, burst=200))


async def authorize_own_driver(
    db: Db, host: Peer, decision: Decision, now: datetime, tariff: dict[str, Any] | None = None
) -> HomeAnswer:
    """Answer a host by `Authorizer.decide_for_host`, and by the `tariff` that it may have quoted. A yes is recorded."""
    if host.state != "active":
        return HomeAnswer(TokenStatus.BLOCKED)
    if not decision.accepted:
        return _refusal(decision)
    if tariff and not decision.emergency and await _lacks_credit(db, decision.driver_id, str(tariff.get("currency"))):
        return HomeAnswer(TokenStatus.NO_CREDIT)
    grant = AuthorizationGrant(str(uuid.uuid4()), now + VALIDITY)
    await authorizations.record(db, "given", replace(decision, peer_id=host.id), grant, None, now)
    await store_quote(db, host, grant.authid, tariff)
    return HomeAnswer(TokenStatus.ACCEPTED, grant, decision.priority)


async def store_quote(db: Db, host: Peer, authid: str | None, tariff: dict[str, Any] | None) -> None:
    """Store the tariff that a host has quoted, to check its bill against. Only the terms that we can price are kept."""
    if (quote := readable_tariff(tariff)) is None:
        return
    kept = quote.model_dump(mode="json", exclude_none=True, exclude=set(quote.model_extra or ()))
    if len(json.dumps(kept)) <= MAX_TARIFF_BYTES:
        update = "update authorizations set quoted_tariff = $3 where (peer_id, kind, authid) = ($1, 'given', $2)"
        await db.execute(update, host.id, authid, kept)


async def _lacks_credit(db: Db, driver_id: int | None, currency: str) -> bool:
    query = "select id from drivers where prepaid and id = (select coalesce(payer_id, id) from drivers where id = $1)"
    if not (payer_id := await db.fetchval(query, driver_id)):
        return False
    return not any(each.currency == currency and each.owes < 0 for each in await driver_balances(db, payer_id))


def is_foreign(name: str, provider_id: str) -> bool:
    """Say whether a name is a vehicle or another provider's token, so that only the priority registry can know it."""
    short = split_short_form(name)
    return is_vehicle(name) or bool(short and short[0].lower() != provider_id.lower())


async def answer_as_authority(services: Services, asker: Peer, name: str) -> HomeAnswer:
    """Tell a peer the priority level of a token or a vehicle. This authorizes no charging."""
    if asker.state != "active":
        return HomeAnswer(TokenStatus.BLOCKED)
    now, (_, uid) = services.clock.now(), split_short_form(name) or (None, name)
    if not is_foreign(name, services.provider_id):
        (decision,) = await decide_own(services.pool, [(uid, None)], now)
        return HomeAnswer(TokenStatus.ACCEPTED, priority=decision.priority) if decision.accepted else _refusal(decision)
    registered = vehicle_uid(name) if is_vehicle(name) else name.upper()
    (level,) = await find_levels(services.pool, [LevelQuery(None, None, registered)], now)
    return HomeAnswer(TokenStatus.ACCEPTED, priority=level) if level else HomeAnswer(TokenStatus.UNKNOWN)


def _refusal(decision: Decision) -> HomeAnswer:
    """Give a refusal as a peer may see it. A token that is kept to some of our sites is blocked everywhere else."""
    if decision.status is TokenStatus.OVERDUE:
        return HomeAnswer(TokenStatus.NO_CREDIT)
    is_told = decision.status in (TokenStatus.EXPIRED, TokenStatus.NO_CREDIT, TokenStatus.UNKNOWN)
    return HomeAnswer(decision.status if is_told else TokenStatus.BLOCKED)
