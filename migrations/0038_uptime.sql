-- A time in which a charger's state did not change, and the server was running.
create table uptime_spans (
    id bigint generated always as identity primary key,
    charger_id bigint not null references chargers on delete cascade,
    site_id bigint references sites on delete set null,
    owner_id bigint not null references owners on delete cascade,  -- of the site, at that time
    online boolean not null,
    working numeric not null check (working between 0 and 1),  -- the share of its EVSEs
    started_at timestamptz not null,
    ended_at timestamptz  -- null: it has lasted until the last look
);
create index on uptime_spans (charger_id);
create index on uptime_spans (ended_at);

create table uptime_watch (
    only_row boolean primary key default true check (only_row),
    watching_since timestamptz not null,  -- without a break
    looked_at timestamptz not null
);
