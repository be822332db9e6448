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
