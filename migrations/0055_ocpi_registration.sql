-- Its link has ended, and its history stays.
alter table peers drop constraint peers_state_check,
    add check (state in ('invited', 'active', 'suspended', 'unregistered'));

alter table ocpi_links
    add url text not null default '',  -- of its versions. Peers on one platform may share it, so it is not in peer_urls
    add invitation bytea;  -- the fingerprint of token A, among its peer_keys

-- Only the parties in a hub's list have these.
alter table ocpi_parties add status text, add last_updated timestamptz;
create index on ocpi_parties (country_code, party_id);

-- The latest messages of each link. They are masked before they are stored.
create table ocpi_messages (
    id bigint generated always as identity primary key,
    peer_id bigint not null references peers on delete cascade,
    at timestamptz not null,
    direction text not null check (direction in ('received', 'sent')),
    method text not null,
    url text not null,
    http_status integer,
    problem jsonb,
    correlation_id text not null,
    request text not null,
    answer text not null
);
create index on ocpi_messages (peer_id, (problem is null), id);
