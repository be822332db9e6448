-- The tokens that peers have sent, as authorization reads them.
create view partner_tokens as
select id, peer_id, party, key, type, document, last_updated, document->>'uid' as uid,
       document->>'contract_id' as contract_id, type in ('RFID', 'OTHER') as is_card,
       (document->'valid')::boolean as valid
from ocpi_received where module = 'tokens';
create index on ocpi_received (token_key(key)) where module = 'tokens';
create index on ocpi_received (contract_key('*' || (document->>'contract_id'))) where module = 'tokens';

alter table peers add whitelist boolean not null default false;  -- as a host, it may accept our cards without asking

-- What each of our cards was last published from. A row outlives its token until the card is withdrawn.
create table published_cards (
    token_id bigint primary key,
    card text not null,  -- its token_key
    fingerprint bigint not null,
    whitelisted tstzmultirange not null default '{}'  -- when it was published as valid, and its driver not prepaid
);

-- Whether a grant with a name such as HUB*NL-BET-C12345678 holds for one of that peer's parties, such as NL*BET.
-- It is for the party that the id begins with, if the peer has that one. Else it is for the first to have sent the id.
create function grant_is_for(name text, party text) returns boolean language sql stable strict
return (
    with named as (select id as peer_id, substr(name, strpos(name, '*') + 1) as guest,
                          upper(substr(split_part(contract_key(name), '*', 2), 1, 5)) as prefix
                   from peers where lower(provider_id) = lower(split_part(name, '*', 1))),
         sent as materialized (
             select t.id, t.party from partner_tokens t, named n where t.peer_id + 0 = n.peer_id
             and (token_key(t.key) = token_key(guest) or contract_key('*' || t.contract_id) = contract_key('*' || guest)))
    select replace(grant_is_for.party, '*', '') = prefix
           or not exists (select from ocpi_parties p where p.peer_id = named.peer_id and p.role = 'EMSP'
                                                       and p.country_code || p.party_id = prefix)
              and coalesce((select s.party = grant_is_for.party from sent s
                            order by replace(s.party, '*', '') <> prefix, s.id limit 1), true)
    from named);
