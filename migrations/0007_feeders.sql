-- Broadcast control: a capacity above several sites, and which cars it has let start.

create table feeders (
    id bigint generated always as identity primary key,
    name text not null,
    capacity integer not null,  -- so many cars charging at once overload it
    overload double precision not null,  -- the chance of that which is accepted in each interval
    interval_seconds integer not null,
    charge_hours double precision not null,  -- the mean
    windows text[] not null,  -- as 'mon-fri 22:00-06:00'; none: always
    timezone text not null,
    -- The latest count. The next is due an interval later, also after a restart.
    counted_at timestamptz,
    charging integer,
    waiting integer,
    starts double precision  -- λτ; null outside the windows
);
create unique index on feeders (lower(name));

alter table sites add feeder_id bigint references feeders;

-- An ordinary car under a feeder gets no current until it has a row here that has started.
create table feeder_starts (
    session_id bigint primary key references sessions on delete cascade,
    feeder_id bigint not null references feeders on delete cascade,
    starts_at timestamptz not null,
    started boolean not null default false
);
