-- The wiring, and the chargers on it.

create table feeders (
    id bigint generated always as identity primary key,
    name text not null,
    capacity_w double precision not null check (capacity_w > 0)
);
create unique index on feeders (lower(name));

create sequence leases;

create table sites (
    id bigint generated always as identity primary key,
    name text not null,
    timezone text not null,
    address text,
    latitude double precision,
    longitude double precision,
    phases smallint not null check (phases in (1, 3)),
    voltage double precision not null check (voltage > 0),
    policy text not null,
    mode text not null default 'manage' check (mode in ('manage', 'observe')),
    feeder_id bigint references feeders,
    -- Each new controller takes the next of the leases. Only the holder of the latest can store a limit, and so raise one.
    lease bigint not null default 0
);
create unique index on sites (lower(name));

-- A site's own limit is that of its root circuit, which has no name and no parent.
create table circuits (
    id bigint generated always as identity primary key,
    site_id bigint not null references sites on delete cascade,
    parent_id bigint,
    name text,
    limit_amps double precision[] check (cardinality(limit_amps) = 3),  -- L1, L2, L3; null: not managed
    weekly_limits jsonb,
    meter jsonb,
    reserve_amps double precision check (reserve_amps >= 0),
    unique (site_id, id),
    foreign key (site_id, parent_id) references circuits (site_id, id),
    check ((parent_id is null) = (name is null)),
    check (parent_id is null or limit_amps is not null),
    check (meter is null or reserve_amps is null)
);
create unique index on circuits (site_id) where parent_id is null;
create unique index on circuits (site_id, lower(name));

create table chargers (
    id bigint generated always as identity primary key,
    ocpp_id text not null,
    state text not null default 'commissioning' check (state in ('commissioning', 'active', 'switched-off', 'retired')),
    circuit_id bigint references circuits,
    password_hash bytea,  -- null: connects without one
    -- The supply's phase on each of the charger's own, in order: {2,3,1} is rotated, {3} is one-phase.
    wired_phases smallint[] not null default '{1,2,3}',
    shared_cap_amps double precision check (shared_cap_amps > 0),
    control text not null default 'current' check (control in ('current', 'on-off', 'none')),
    adopted boolean not null default false,  -- a former server's profiles were cleared, and ours took their place
    online boolean not null default false,
    -- Counted, so that a controller can tell that it missed one.
    connections bigint not null default 0,
    boots bigint not null default 0,
    online_changed_at timestamptz,
    protocol text,
    vendor text,
    model text,
    serial_number text,
    firmware text
);
create unique index on chargers (lower(ocpp_id));
create index on chargers (circuit_id);

create table evses (
    id bigint generated always as identity primary key,
    charger_id bigint not null references chargers on delete cascade,
    number integer not null check (number > 0),
    public_id text unique,
    kind text not null default 'ac' check (kind in ('ac', 'dc')),
    min_amps double precision not null default 6,
    max_amps double precision not null check (max_amps >= min_amps),
    min_power_w double precision,
    max_power_w double precision,
    guaranteed_amps double precision not null default 0,
    unique (charger_id, number)
);

create table connectors (
    evse_id bigint not null references evses on delete cascade,
    number integer not null,
    status text not null,
    error text,
    changed_at timestamptz not null,
    primary key (evse_id, number)
);
