"""The tokens that peers have sent us in advance, and the grants that name one by its contract id.

Only OCPI has either. Its adapter keeps the view `partner_tokens` up to date.
"""

from collections.abc import Mapping
from datetime import datetime

from csms.accounts.peers import Peer
from csms.authorization.priority_registry import GRANT_NOT_OVER_SQL
from csms.authorization.refusals import LEVEL_MARGIN
from csms.authorization.tokens.spelling import split_short_form
from csms.db.pool import Db

HAS_CONTRACTS_SQL = "protocol = 'ocpi'"
"""The condition that a peer names its drivers' contracts."""


def _sent_under_sql(contract: str) -> str:
    """Return the condition that the partner token `t` has a contract id, in any spelling."""
    return f"contract_key('*' || t.contract_id) = contract_key('*' || {contract})"


async def cards_named(db: Db, peer_id: int, name: str, grant: str) -> list[str]:
    """Return the valid cards that a grant's uid or contract id names: those that the peer has sent or accepted."""
    query = f"""select uid from partner_tokens t where peer_id = $1 and is_card and valid
                   and (token_key(key) = token_key($2) or {_sent_under_sql("$2")}) and grant_is_for($3, party)
                union select userid from (
                    select distinct userid, guest_token->>'contract_id' as contract_id, guest_token->>'party' as party
                    from authorizations
                    where kind = 'received' and peer_id = $1 and (guest_token->'is_card')::boolean) t
                where (token_key(userid) = token_key($2) or {_sent_under_sql("$2")}) and not exists (
                    select from partner_tokens where peer_id = $1 and token_key(key) = token_key(t.userid))
                  and grant_is_for($3, party)"""
    return [uid for (uid,) in await db.fetch(query, peer_id, name, grant)]


async def may_be_listed(db: Db, home: Peer, contracts: Mapping[str, str], now: datetime) -> bool:
    """Say whether a grant names any of these cards or their contract ids, so that local lists may hold one."""
    query = f"""select true from grants where {GRANT_NOT_OVER_SQL} and starts_with(vehicle_id, upper($2) || '*')
                and contract_key(vehicle_id) in (select contract_key($2 || '*' || id) from unnest($3::text[]) id)"""
    return bool(await db.fetchval(query, now, home.provider_id, [*contracts, *contracts.values()]))


async def may_have_priority(db: Db, peer_id: int, userid: str, now: datetime) -> bool:
    """Say, before its home is asked, whether a card may turn out to have a priority level, or lately had one."""
    query = """with sent as (select contract_id from partner_tokens
                             where peer_id = $1 and token_key(key) = token_key($2) and is_card)
               select exists (select from peers where priority_authority and state = 'active') or exists (
                   select from peers p join grants g on starts_with(g.vehicle_id, upper(p.provider_id) || '*')
                   where p.id = $1 and least(g.valid_until, g.revoked_at, 'infinity') > $3
                     and (not exists (select from sent)
                          or token_key(g.vehicle_id) = token_key(p.provider_id || '*' || $2)
                          or contract_key(g.vehicle_id) in (
                              select contract_key(p.provider_id || '*' || contract_id) from sent)))"""
    return bool(await db.fetchval(query, peer_id, userid, now - LEVEL_MARGIN))


async def names_for_grant(db: Db, typed: str) -> list[str]:
    """Return the names in the registry that an operator may mean by a text that is no token of ours.

    A contract id without its peer is looked up among those that peers have sent. It keeps its first grant's spelling.
    """
    provider_id, _ = split_short_form(typed) or ("", "")
    query = f"""with named as (
                    select upper($1) as name, {HAS_CONTRACTS_SQL} as is_contract from peers
                    where lower(provider_id) = lower($2)),
                found as (
                    select * from named union
                    select upper(p.provider_id || '*' || $1), true from peers p
                    where {HAS_CONTRACTS_SQL} and not exists (select from named)
                      and (exists (select from partner_tokens t where peer_id = p.id and {_sent_under_sql("$1")})
                           or exists (select from grants where revoked_at is null
                                      and contract_key(vehicle_id) = contract_key(p.provider_id || '*' || $1))))
                select coalesce((select vehicle_id from grants where is_contract and revoked_at is null
                                 and contract_key(vehicle_id) = contract_key(name) order by id limit 1), name)
                from found order by 1"""
    names = [name for (name,) in await db.fetch(query, typed, provider_id)]
    return names or ([typed.upper()] if provider_id else [])
