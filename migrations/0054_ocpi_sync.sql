-- The Locations, Tariffs, Sessions and Tokens that go to peers and come from them.

-- A position is taken under the module's lock, so positions are in the order of commit.
create sequence ocpi_positions;

-- Our objects, each as it is now.
create table ocpi_published (
    id bigint generated always as identity primary key,
    module text not null,
    key text not null,  -- its id, in upper case
    type text not null,  -- a token's; otherwise empty
    peer_id bigint references peers on delete cascade,  -- null: for all peers
    party text,  -- such as NL*BET; null: for all the peer's parties
    document jsonb not null,
    digest bytea not null,  -- of the document without its times
    last_updated timestamptz not null,
    position bigint not null,
    is_binding boolean not null,  -- pushed first, and also to a suspended peer
    is_withdrawn boolean not null default false,
    patch jsonb  -- a smaller way to push it, for a peer that has the version before
);
create unique index on ocpi_published (key, type, module, coalesce(peer_id, 0));
create index on ocpi_published (module, id);
create index on ocpi_published (module, position);
create index on ocpi_published (module, last_updated);
create index on ocpi_published (peer_id, (module || '')) where peer_id is not null;  -- so no other index competes

-- How far each peer has been sent a module. The row is added once the module's objects are ready for that peer.
create table ocpi_pushes (
    peer_id bigint not null references peers on delete cascade,
    module text not null,
    first_position bigint not null,  -- what was withdrawn up to here is none of its business
    registered_at timestamptz,  -- of the registration that it is ready for
    queued_up_to bigint not null default 0,  -- a position
    parties text[] not null default '{}',  -- those that it was queued for
    pushed_at timestamptz,
    error jsonb,
    primary key (peer_id, module)
);

-- Which objects a peer still lacks. It holds no state of theirs, so an old one is never sent.
create table ocpi_push_queue (
    object_id bigint not null,  -- in ocpi_published, unless it has been deleted since
    peer_id bigint not null references peers on delete cascade,
    module text not null,
    is_binding boolean not null,
    outcome text not null check (outcome in ('untried', 'failed', 'refused')),
    turn bigint not null,  -- its position, or a later one after a try
    primary key (object_id, peer_id)
);
create index on ocpi_push_queue (peer_id, module, is_binding, outcome, turn);

-- Their objects.
create table ocpi_received (
    id bigint generated always as identity primary key,
    peer_id bigint not null references peers on delete cascade,
    module text not null,
    party text not null,
    key text not null,
    type text not null,
    document jsonb not null,
    last_updated timestamptz not null,  -- the latest of its own and its parts'
    received_at timestamptz not null default now(),  -- when this version came
    seen bigint not null default nextval('ocpi_positions'),  -- renewed whenever it is pushed or pulled
    unique (key, module, peer_id, party, type)
);
create index on ocpi_received (module, peer_id);

create table ocpi_pulls (
    peer_id bigint not null references peers on delete cascade,
    module text not null,
    objects integer not null default 0,  -- its rows in ocpi_received, or more
    registered_at timestamptz,  -- of the registration that the last full pull was under
    parties text[],  -- those that it asked
    pulled_at timestamptz,  -- when the last complete pull began
    pulled_fully_at timestamptz,
    progress integer,  -- the objects read so far, during a pull
    skipped jsonb,  -- why objects are missing, since the last full pull
    error jsonb,
    primary key (peer_id, module)
);
