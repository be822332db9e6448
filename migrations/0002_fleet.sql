-- The wiring, and the chargers on it.

create sequence leases;

-- Broadcast control: a capacity above several sites.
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

create table sites (
    id bigint generated always as identity primary key,
    name text not null,
    feeder_id bigint references feeders,
    timezone text not null,
    address text,
    latitude double precision,
    longitude double precision,
    phases smallint not null check (phases in (1, 3)),
    voltage double precision not null check (voltage > 0),
    policy text not null,
    mode text not null default 'manage' check (mode in ('manage', 'observe')),
    turn_minutes integer not null default 15,
    offline_sharing boolean not null default false,
    allowed_peak_amps double precision not null default 0,  -- flatten may go this high where that is cheaper
    -- What its chargers are configured with at each boot; null leaves them as they are.
    meter_seconds integer,
    measurands text[],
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
    weekly_limits text[] not null default '{}',  -- lower ones, as 'mon-fri 07:00-17:00=32', in site time
    reserve_amps double precision not null default 0 check (reserve_amps >= 0),  -- for the building
    unique (site_id, id),
    foreign key (site_id, parent_id) references circuits (site_id, id),
    check ((parent_id is null) = (name is null)),
    check (parent_id is null or limit_amps is not null)
);
create unique index on circuits (site_id) where parent_id is null;
create unique index on circuits (site_id, lower(name));

create table chargers (
    id bigint generated always as identity primary key,
    ocpp_id text not null,
    state text not null default 'commissioning' check (state in ('commissioning', 'active', 'switched-off', 'retired')),
    circuit_id bigint references circuits,
    replaced_by bigint references chargers,
    note text,
    -- 0: the id alone. 1: a password. 2: a password over TLS. 3: a client certificate.
    security_profile smallint not null check (security_profile between 0 and 3),
    password_hash bytea check (password_hash is not null or security_profile in (0, 3)),
    -- Sent to the charger with no answer, so it may be using any of them.
    offered_password_hashes bytea[] not null default '{}',
    certificate_wanted_until timestamptz,
    -- What the operator knows of its firmware.
    path text unique,
    pinned_version text,
    timezone text,
    pings boolean not null default true,
    meter_scale double precision not null default 1,
    free boolean not null default false,
    keeps_local_list boolean not null default false,
    shared_cap_amps double precision check (shared_cap_amps > 0),
    control text not null default 'current' check (control in ('current', 'on-off', 'none')),
    -- How it takes limits: the operator's word, and what we have learnt since they last had us forget it.
    told_habits jsonb not null default '{}',
    learnt_habits jsonb not null default '{}',
    forgettings bigint not null default 0,
    adopted boolean not null default false,  -- a former server's profiles were cleared, and ours took their place
    online boolean not null default false,
    node_id bigint,  -- the node that holds its connection, or last held it
    -- Counted, so that a controller can tell that it missed one.
    connections bigint not null default 0,
    boots bigint not null default 0,
    online_changed_at timestamptz,
    last_seen_at timestamptz,
    error text,  -- of the charger as a whole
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
    max_power_w double precision,
    guaranteed_amps double precision not null default 0,
    -- The supply's phase on each of its own, in order: {2,3,1} is rotated, {3} is one-phase. Null: not known.
    wired_phases smallint[],
    reports_supply_phases boolean not null default false,  -- its readings are already rotated
    tripped boolean not null default false,  -- by a ground fault, until it is unplugged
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

-- What we have learnt by setting a charger up.
create table setups (
    charger_id bigint primary key references chargers on delete cascade,
    strikes integer not null default 0,  -- configurations in a row that the connection did not outlive
    asked_measurands text[],
    accepted_measurands text[],
    list_version integer not null default 0,
    list_entries jsonb,  -- null: we cannot tell what it holds
    list_wanted_digest text,
    offline_problem text  -- why it may not authorize with no server, where it has to
);

-- One row for each way in which a charger differs from the specification.
create table repairs (
    charger_id bigint references chargers on delete cascade,
    kind text,
    times bigint not null,
    last_at timestamptz not null,
    example text not null,
    primary key (charger_id, kind)
);

-- The latest frames of each charger that were repaired or refused, with secrets masked.
create table faulty_frames (
    charger_id bigint references chargers on delete cascade,
    number bigint,
    at timestamptz not null,
    frame text not null,
    primary key (charger_id, number)
);

create table attempts (
    claimed_id text,
    address text,
    reason text,
    path text not null,
    had_password boolean not null,
    password_hash bytea,  -- of a long password from an unknown charger, so that it can be adopted as it is
    times bigint not null,
    last_at timestamptz not null,
    primary key (claimed_id, address, reason)
);
create index on attempts (last_at);

create table certificate_authority (
    only_row boolean primary key default true check (only_row),
    certificate text not null,
    private_key text not null
);

-- The client certificates that we have issued. Deleting one revokes it.
create table certificates (
    fingerprint bytea primary key,
    charger_id bigint not null references chargers on delete cascade,
    expires_at timestamptz not null
);

create table files (
    id bigint generated always as identity primary key,
    name text not null,
    charger_id bigint references chargers on delete cascade,  -- for a log: who uploaded it
    added_at timestamptz not null,
    bytes bigint,  -- null until it is whole
    sha256 text
);

create table file_parts (
    file_id bigint references files on delete cascade,
    number integer,
    content bytea not null,
    primary key (file_id, number)
);

-- Work on a charger that outlasts one call. Its id is the request id in OCPP.
create table jobs (
    id integer generated always as identity primary key,
    charger_id bigint not null references chargers on delete cascade,
    kind text not null check (kind in ('firmware', 'log', 'reset')),
    state text not null check (state in ('scheduled', 'running', 'done', 'failed', 'cancelled')),
    progress text not null,
    changed_at timestamptz not null,
    due_at timestamptz not null,
    daily_at time,
    file_id bigint references files on delete set null,
    -- The secret in the address at which the charger fetches or delivers the file.
    link_fingerprint bytea unique,
    expires_at timestamptz not null
);
create index on jobs (charger_id, kind);
create index on jobs (due_at) where state in ('scheduled', 'running');
