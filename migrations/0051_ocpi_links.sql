-- With the provider's country, this is our name in OCPI.
alter table installation add party_id text;

-- A peer's OCPI connection. Its keys are in peers and peer_keys, as for any protocol.
create table ocpi_links (
    peer_id bigint primary key references peers on delete cascade,
    registered_at timestamptz,  -- null: invited, or unregistered
    hosts text[] not null,  -- the only ones that its URLs may lead to, each as host:port
    endpoints jsonb not null default '{}',  -- URLs, by module and interface, such as "cdrs RECEIVER"
    plain_token boolean not null default false  -- it does not take a token in Base64
);

create table ocpi_parties (
    peer_id bigint not null references ocpi_links on delete cascade,
    country_code text not null check (country_code = upper(country_code)),
    party_id text not null check (party_id = upper(party_id)),
    role text not null,
    name text,
    primary key (peer_id, country_code, party_id, role)
);
