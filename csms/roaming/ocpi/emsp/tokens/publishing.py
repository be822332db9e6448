"""Keeping the list of our cards up to date for peers.

One query compares each card with a fingerprint of all that its last version was made from. Only the cards that differ
are decided about again, so a refresh stays cheap however many there are.
"""

import asyncio
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from csms.authorization.decision import ACCESS_CHANGED
from csms.authorization.offline.allowed_tokens import read_out_of_credit
from csms.authorization.owners import may_roam_sql
from csms.authorization.priority_registry import GRANT_NOT_OVER_SQL
from csms.authorization.tokens.local import decide_own
from csms.db.pool import Row
from csms.fleet.topics import FLEET_CHANGED
from csms.roaming.ocpi.emsp.tokens.identity import USUAL_TERMS, Terms, describe, terms_by_peer
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.sync import Key, Outgoing, withdraw_others, writing
from csms.roaming.ocpi.sync.publishing import BATCH
from csms.roaming.ocpi.transport.links import own_party
from csms.services import Services

_PER_SEARCH = 25_000
_LEAST_PER_SEARCH = 2500  # a search reads every card, so a change restarts it only after this many

# `xmin` changes with every change of the token's row. A grant may begin or end at any time, so its card always differs.
_CHANGED = f"""
    with holders as (select distinct on (token_id) token_id, driver_id from token_holders where held_from <= $1
                     order by token_id, held_from desc),
         present as (
            select t.id as token_id, t.uid, t.state = 'blocked' or refused is not null as is_urgent,
                   hashtextextended(row($3::text, t.xmin, t.valid_from > $1, t.valid_until <= $1,
                       {may_roam_sql("t.owner_id")}, payer.prepaid, refused,
                       case when t.id in (select token_id from grants where {GRANT_NOT_OVER_SQL}) then $1 end
                   )::text, 0) as fingerprint
            from tokens t left join holders h on h.token_id = t.id left join drivers d on d.id = h.driver_id
            left join drivers payer on payer.id = coalesce(d.payer_id, d.id)
            left join unnest($2::bigint[]) refused on refused = d.id where t.kind = 'card')
    select token_id, token_key(uid) as card, fingerprint, former from (
        select token_id, uid, n.fingerprint, p.card as former
        from present n full join published_cards p using (token_id) where n.fingerprint is distinct from p.fingerprint
        order by p.card is null, not coalesce(is_urgent, true) limit $4) changed"""
_REMEMBER = """
    insert into published_cards as p (token_id, card, fingerprint, whitelisted)
    select token_id, card, fingerprint, case when is_listed then tstzmultirange(tstzrange($1, null)) else '{}' end
    from unnest($2::bigint[], $3::text[], $4::bigint[], $5::boolean[]) new (token_id, card, fingerprint, is_listed)
    on conflict (token_id) do update set card = excluded.card, fingerprint = excluded.fingerprint,
        whitelisted = p.whitelisted - tstzmultirange(tstzrange($1, null)) + excluded.whitelisted"""


async def _refresh(services: Services, _messages: list[Any] | None) -> None:
    pool, now = services.pool, services.clock.now()
    if (us := await own_party(pool)) is None:
        return
    terms = await terms_by_peer(pool)
    special = {peer_id: each for peer_id, each in terms.items() if each != USUAL_TERMS}
    access_changed = asyncio.Event()  # a block must overtake a long run
    unsubscribe = services.bus.subscribe(ACCESS_CHANGED, lambda _: access_changed.set())
    try:
        is_done = False
        while not is_done:
            access_changed.clear()
            refused = [*(await read_out_of_credit(pool)).drivers]
            changed = await pool.fetch(_CHANGED, now, refused, f"{us} {special}", _PER_SEARCH)
            is_done = len(changed) < _PER_SEARCH
            for first in range(0, len(changed), BATCH):
                if first >= _LEAST_PER_SEARCH and access_changed.is_set():
                    is_done = False
                    break
                await _publish(services, us, special, changed[first : first + BATCH], now)
    finally:
        unsubscribe()
    for peer_id in terms.keys() - special.keys():
        await withdraw_others(services, OWN_TOKENS, (), peer_id)


async def _publish(
    services: Services, us: Party, special: Mapping[int, Terms], changed: Sequence[Row], now: datetime
) -> None:
    """Publish or withdraw the card numbers that these tokens have or had, by the decision that a host would get."""
    cards = [*dict.fromkeys(card for row in changed for card in (row["former"], row["card"]) if card)]
    decisions = await decide_own(services.pool, [(card, None) for card in cards], now)
    own = await describe(services.pool, [decision.token_id for decision in decisions], now)
    listed = {
        card: (token, decision.accepted)
        for card, decision in zip(cards, decisions, strict=True)
        if (token := own.get(decision.token_id)) and token.is_listed_as(card, decision)
    }
    # In one transaction, so that no card is published without the row by which it is withdrawn again.
    async with writing(services, OWN_TOKENS) as writer:
        db = writer.db
        for peer_id, terms in [(None, USUAL_TERMS), *special.items()]:
            tokens = (token.as_token(us, terms, now, valid=valid) for token, valid in listed.values())
            await writer.publish(tokens, peer_id)
            await writer.withdraw([Key(card, "RFID") for card in cards if card not in listed], peer_id)
        whitelisted = {card for card, (token, valid) in listed.items() if valid and not token.is_prepaid}
        if removed := [row["token_id"] for row in changed if not row["card"]]:
            await db.execute("delete from published_cards where token_id = any($1)", removed)
        if kept := [(*row[:3], row["card"] in whitelisted) for row in changed if row["card"]]:
            await db.execute(_REMEMBER, now, *zip(*kept, strict=True))


OWN_TOKENS = Outgoing(
    "tokens",
    _refresh,
    topics=(ACCESS_CHANGED, FLEET_CHANGED),
    pause_seconds=2,
    is_binding=lambda token: not token["valid"],
    withdrawn_as=lambda token: token | {"valid": False},
)
