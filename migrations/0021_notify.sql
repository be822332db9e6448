-- Telling others what has happened: webhooks, email, and the counters that metrics show.

create table webhooks (
    id bigint generated always as identity primary key,
    name text not null,
    url text not null,
    kinds text[],  -- null: every kind
    site_ids bigint[],  -- null: every site, and what is at none
    secret bytea not null,
    former_secret bytea,
    former_until timestamptz,
    state text not null default 'on' check (state in ('on', 'off', 'given-up')),
    delivered_at timestamptz,
    -- Of the failures since the latest delivery.
    failures integer not null default 0,
    failing_since timestamptz,
    retry_at timestamptz,
    last_error text
);
create unique index on webhooks (lower(name));

-- The latest of its changes that email has dealt with.
alter table alerts add column told text check (told in ('opened', 'cleared'));
create index on alerts (id) where told is null or told = 'opened' and cleared_at is not null;

create table drivers_to_notify (driver_id bigint primary key references drivers on delete cascade);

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
create index on events (session_id) where kind = 'session.ended';
