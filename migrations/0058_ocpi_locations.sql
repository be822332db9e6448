-- What each of the peers' Locations is found by.
create table ocpi_locations (
    id bigint primary key references ocpi_received on delete cascade,
    peer_id bigint not null,
    is_offered boolean not null,  -- it has an EVSE that is not removed
    is_public boolean not null,
    allowed_to jsonb not null,  -- the tokens that may see it otherwise
    latitude double precision,  -- null: its coordinates cannot be right
    longitude double precision,
    city text not null,  -- like the words, in lower case and without accents
    codes text[] not null,  -- its EVSE ids, without separators
    words tsvector not null
);
create index on ocpi_locations using gist (point(longitude, latitude));
create index on ocpi_locations using gin (codes);
create index on ocpi_locations using gin (words);
