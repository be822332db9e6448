-- Charging sessions and their readings.

-- Leave for one charging session. Both sides of a roaming bill point to one.
create table authorizations (
    id bigint generated always as identity primary key,
    -- own: our driver at our charger. given: our driver at a peer's. received: a peer's driver at ours.
    kind text not null check (kind in ('own', 'given', 'received')),
    userid text not null,
    token_id bigint references tokens,
    driver_id bigint references drivers,
    peer_id bigint references peers,
    authid text,
    priority priority_level,
    charger_id bigint references chargers on delete cascade,
    -- A remote start's stand-in for the token, good for that EVSE alone.
    handle text unique,
    evse_number integer,
    created_at timestamptz not null,
    expires_at timestamptz not null,
    refused_since boolean not null default false,
    check ((kind = 'own') = (peer_id is null) and (kind = 'own') = (authid is null))
);
create unique index on authorizations (peer_id, kind, authid);
create index on authorizations (charger_id, expires_at);
create index on authorizations (peer_id, lower(userid), created_at) where kind = 'received';

create table reservations (
    id integer generated always as identity primary key,
    evse_id bigint not null references evses on delete cascade,
    token_id bigint not null references tokens on delete cascade,
    created_at timestamptz not null,
    expires_at timestamptz not null,
    state text not null check (state in ('active', 'used', 'cancelled', 'expired'))
);
create unique index on reservations (evse_id) where state = 'active';

-- OCPP 1.6 leaves transaction ids to us. They are positive and fit 32 bits.
create sequence transaction_ids as integer cycle;

create table sessions (
    id bigint generated always as identity primary key,
    charger_id bigint not null references chargers,
    site_id bigint references sites,
    evse_id bigint references evses,  -- 2.x may name it late
    transaction_id text not null,
    -- From the content of the message that opened it, because a repeat may carry a new message id.
    opening text not null,
    closing text,
    -- It may be drawing current. That outlasts an end by time-out, which proves nothing.
    occupies boolean not null,
    unrestrained boolean not null default false,  -- the charger has switched on its own priority charging
    awaits_events boolean not null default false,  -- it has ended, but the charger may still have events queued
    presented_token text,  -- exactly as the charger sent it
    token_status text,  -- what the charger was told
    userid text,
    vehicle_id text,
    token_id bigint references tokens,
    driver_id bigint references drivers,
    peer_id bigint references peers,
    authorization_id bigint unique references authorizations,
    tariff_version_id bigint references tariff_versions,
    priority priority_level,  -- at the start
    current_priority priority_level,
    vouched_priority priority_level,  -- a trusted peer's word, before the site's cap
    certified_priority priority_level,  -- a priority authority's word, likewise
    bought_priority priority_level,
    certified_at timestamptz,  -- when the authorities last answered
    began_offline boolean not null default false,  -- a guest's, whose home gave no answer when we heard of it
    allowed boolean not null default false,  -- may it charge now?
    started_at timestamptz not null,
    ended_at timestamptz,
    received_at timestamptz not null,
    end_received_at timestamptz,
    -- The times exactly as the charger wrote them, and by how much its clock was ahead at the start.
    reported_start text,
    reported_stop text,
    start_ahead_seconds double precision not null default 0,
    meter_start_wh numeric(18, 3),
    meter_stop_wh numeric(18, 3),
    energy_wh numeric(18, 3),  -- once it has ended
    signed_values text[] not null default '{}',
    stop_reason text,
    flags text[] not null default '{}',
    -- When its charger was out of reach. Limits that it held may have paused the car then, with nobody to record it.
    out_of_reach tstzmultirange not null default '{}',
    readings_sifted boolean not null default false,  -- by retention
    -- What a person has decided. It outranks whatever the charger reports later.
    review text check (review in ('approved', 'corrected', 'void')),
    review_note text,
    approved_flags text[] not null default '{}',
    corrected_wh numeric(18, 3),
    corrected_start timestamptz,
    corrected_end timestamptz,
    unique (charger_id, opening)
);
create index on sessions (charger_id, transaction_id);
create unique index on sessions (evse_id) where occupies;
create index on sessions (token_id) where ended_at is null;
create index on sessions (charger_id) where occupies or awaits_events;
create index on sessions (driver_id, id);
create index on sessions (site_id, id);
-- So that a page of a long list reads little more than its own rows, whatever it is narrowed to.
create index on sessions (charger_id, id);
create index on sessions (lower(userid) text_pattern_ops);
create index on sessions (peer_id, id) where peer_id is not null;
create index on sessions (id) where not flags <@ approved_flags and review is distinct from 'void';
create index on sessions (site_id, coalesce(ended_at, 'infinity'));  -- a site's last day, however long its history

create function record_out_of_reach() returns trigger language plpgsql as $$
begin
    update sessions set out_of_reach = out_of_reach + tstzmultirange(tstzrange(old.last_seen_at, new.last_seen_at))
    where charger_id = new.id and occupies;
    return null;
end $$;
-- A shorter standstill is never idling.
create trigger reconnected after update of connections on chargers for each row
    when (new.last_seen_at >= old.last_seen_at + interval '2 minutes') execute function record_out_of_reach();

-- The busiest table: it has no foreign keys, and each row enters one index.
create table readings (
    charger_id bigint not null,
    session_id bigint,
    at timestamptz not null,
    energy_wh double precision,
    evse_number integer not null,
    digest integer not null,  -- of the samples, to recognise a repeat
    power_w real,
    amps_l1 real,
    amps_l2 real,
    amps_l3 real,
    soc_percent real,
    edge text check (edge in ('begin', 'end')),
    other_samples jsonb
);
create unique index on readings (session_id, at, digest) where session_id is not null;
create unique index on readings (charger_id, evse_number, at, digest) where session_id is null;

-- The times for which we held a car at 0 A. One that is still open ends with its charging session.
create table pauses (
    id bigint generated always as identity primary key,
    session_id bigint not null references sessions,
    started_at timestamptz not null,
    ended_at timestamptz,
    reason text
);
create index on pauses (session_id);
create unique index on pauses (session_id) where ended_at is null;

-- So that a car which takes turns all night causes one message.
create table sent_notices (
    session_id bigint references sessions on delete cascade,
    kind text,
    primary key (session_id, kind)
);

-- Running sums, because adding up a million charging sessions at each scrape would be slow.
create table site_tallies (
    site_id bigint primary key,  -- 0: at no site
    sessions bigint not null,
    energy_wh numeric not null
);

-- What a driver has started from their phone at a peer's charger. The peer says no more of it until its bill.
create table away_charges (
    id bigint generated always as identity primary key,
    driver_id bigint not null references drivers on delete cascade,
    token_id bigint not null references tokens on delete cascade,
    peer_id bigint not null references peers on delete cascade,
    cpid text not null,
    connector integer not null,
    prices text,
    started_at timestamptz not null,
    unique (driver_id, peer_id, cpid, connector)
);
