-- Sharing current: the limits that chargers hold, the building's meters, needs, and who gave way to whom.

create table held_limits (
    evse_id bigint references evses on delete cascade,
    purpose text check (purpose in ('default', 'transaction')),
    session_id bigint references sessions,
    -- The most that the EVSE may be drawing: [{"start", "amps"}], each period lasting until the next.
    periods jsonb not null,
    state text not null check (state in ('sent', 'confirmed', 'refused')),
    phases smallint[],  -- the places in the EVSE's wired_phases that the car uses, from 0; null: all
    boots bigint not null,  -- the charger's count; after another boot, the row says nothing
    lease bigint not null,
    revision bigint not null,
    primary key (evse_id, purpose)
);

-- A meter takes the place of its circuit's reserve.
create table meters (
    circuit_id bigint primary key references circuits on delete cascade,
    url text,  -- it is polled there,
    key_fingerprint bytea unique,  -- or else pushes with this key
    fields text[] not null,
    poll_seconds double precision not null,
    worst_amps double precision not null,
    margin_amps double precision not null,
    stale_seconds double precision not null,
    includes_cars boolean not null,
    check (num_nonnulls(url, key_fingerprint) = 1)
);

create table driver_needs (
    driver_id bigint primary key references drivers on delete cascade,
    energy_wh double precision,
    by_time time  -- in site time
);

create table session_needs (
    session_id bigint references sessions,
    source text check (source in ('driver', 'car')),
    energy_wh double precision,  -- over the whole charging session
    leaves_at timestamptz,
    stated_at timestamptz not null,
    primary key (session_id, source)
);

create table preemptions (
    id bigint generated always as identity primary key,
    site_id bigint not null references sites,
    session_id bigint not null references sessions,
    for_session_id bigint not null references sessions,
    level smallint not null,
    from_amps double precision not null,
    least_amps double precision not null,
    started_at timestamptz not null,
    ended_at timestamptz
);
create unique index on preemptions (session_id, for_session_id) where ended_at is null;
create index on preemptions (site_id) where ended_at is null;
create index on preemptions (started_at);

-- What a driver was last told, so that a restart does not tell them again.
create table notices (
    session_id bigint primary key references sessions,
    standing text not null check (standing in ('charging', 'queued', 'preempted', 'finished')),
    expected_at timestamptz
);

-- An ordinary car under a feeder gets no current until it has a row here that has started.
create table feeder_starts (
    session_id bigint primary key references sessions on delete cascade,
    feeder_id bigint not null references feeders on delete cascade,
    starts_at timestamptz not null,
    started boolean not null default false
);
