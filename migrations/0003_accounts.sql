-- Who may charge, and at what price.

-- Personal details live here alone, so that a driver can be erased and the books still add up.
create table drivers (
    id bigint generated always as identity primary key,
    name text not null,
    email text,
    reference text,  -- the operator's own, such as a flat's number
    prepaid boolean not null default false  -- the credit itself is a sum over the ledger
);
create unique index on drivers (lower(name));

create table driver_links (
    driver_id bigint primary key references drivers on delete cascade,
    fingerprint bytea not null unique,
    made_at timestamptz not null
);

create table drivers_to_notify (driver_id bigint primary key references drivers on delete cascade);

create table driver_groups (
    id bigint generated always as identity primary key,
    name text not null
);
create unique index on driver_groups (lower(name));

create table driver_group_members (
    group_id bigint references driver_groups on delete cascade,
    driver_id bigint references drivers on delete cascade,
    primary key (group_id, driver_id)
);

create table peers (
    id bigint generated always as identity primary key,
    provider_id text not null,
    protocol text not null default 'ispcp',
    state text not null default 'active' check (state in ('invited', 'active', 'suspended')),
    send_key text not null default '',
    trust_priority boolean not null default false,
    priority_authority boolean not null default false,
    card_prefixes text[] not null default '{}',
    driver_page text,
    allow_offline boolean not null default false,  -- as its host, while it gives no answer
    offline_cap numeric not null default 100,  -- as its home, on bills without an authid
    invoicing text not null default 'at-once' check (invoicing in ('at-once', 'daily', 'monthly')),
    payment_days integer not null default 30,
    reverse_charge boolean not null default false,
    resale_vat numeric,  -- null: our drivers pay its bills as they are
    credit_limit numeric,  -- like the cap, for each currency by itself
    legal_name text,
    address text,
    vat_id text
);
create unique index on peers (lower(provider_id));

-- Old cards keep old addresses, so former URLs still select their peer. Only the current one is called.
create table peer_urls (
    url text primary key,
    peer_id bigint not null references peers on delete cascade,
    current boolean not null
);
create unique index on peer_urls (peer_id) where current;

-- A key lasts until a newer one is first used. An invitation has an end from the start.
create table peer_keys (
    id bigint generated always as identity primary key,
    fingerprint bytea not null unique,
    peer_id bigint not null references peers on delete cascade,
    used boolean not null default false,
    expires_at timestamptz
);

create table tokens (
    id bigint generated always as identity primary key,
    uid text not null,
    kind text not null default 'card' check (kind in ('card', 'vehicle', 'app')),
    state text not null default 'active' check (state in ('active', 'blocked')),
    valid_from timestamptz,
    valid_until timestamptz,
    site_ids bigint[],  -- null: every site
    parent text,  -- a charger lets tokens with the same parent stop each other's charging
    max_concurrent integer check (max_concurrent > 0),
    note text
);
create unique index on tokens (lower(uid));

create table unknown_tokens (
    uid text primary key,
    charger_id bigint not null references chargers on delete cascade,
    times bigint not null,
    last_at timestamptz not null
);
create index on unknown_tokens (last_at);

-- A driver has asked that the next unknown vehicle at a charger becomes theirs.
create table vehicle_requests (
    charger_id bigint primary key references chargers on delete cascade,
    driver_id bigint not null references drivers on delete cascade,
    expires_at timestamptz not null
);

-- A holder has the token until the next one's time. A card changes hands; last month's bill must not.
create table token_holders (
    token_id bigint not null references tokens on delete cascade,
    held_from timestamptz not null,
    driver_id bigint references drivers,
    primary key (token_id, held_from)
);
create index on token_holders (driver_id);

create domain priority_level as text check (value ~ '^([1-5]|6\.[1-9])$');

create table grants (
    id bigint generated always as identity primary key,
    token_id bigint references tokens on delete cascade,
    vehicle_id text,  -- or another provider's token, as BETA*A1B2C3
    level priority_level not null,
    authority text,
    valid_from timestamptz not null,
    valid_until timestamptz,
    weekly_windows jsonb,  -- ["mon-fri 07:00-17:00=1"]; the first that covers a time outranks the level
    revoked_at timestamptz,
    check (num_nonnulls(token_id, vehicle_id) = 1)
);
create index on grants (token_id);

-- The highest level that a site honours on a peer's word.
create table priority_caps (
    site_id bigint primary key references sites on delete cascade,
    level priority_level  -- null: none
);

create table bays (
    evse_id bigint references evses on delete cascade,
    group_id bigint references driver_groups,
    since timestamptz not null,
    primary key (evse_id, group_id)
);

create table tariffs (
    id bigint generated always as identity primary key,
    name text not null
);
create unique index on tariffs (lower(name));

create table tariff_versions (
    id bigint generated always as identity primary key,
    tariff_id bigint not null references tariffs on delete cascade,
    valid_from timestamptz not null,
    valid_until timestamptz,
    created_at timestamptz not null,
    ocpi jsonb not null,
    terms jsonb  -- the flags that it was made from
);
create index on tariff_versions (tariff_id, valid_from);
create trigger immutable before update on tariff_versions execute function refuse_change();

create table hourly_prices (
    tariff_id bigint references tariffs on delete cascade,
    starts_at timestamptz,
    ends_at timestamptz not null,
    per_kwh numeric not null,
    primary key (tariff_id, starts_at)
);

-- An assignment lasts until the next one for the same subject.
create table tariff_assignments (
    id bigint generated always as identity primary key,
    tariff_id bigint references tariffs,  -- null: no tariff from then on
    valid_from timestamptz not null,
    created_at timestamptz not null,
    site_id bigint references sites on delete cascade,
    evse_id bigint references evses on delete cascade,
    group_id bigint references driver_groups on delete cascade,
    peer_id bigint references peers on delete cascade,
    check (num_nonnulls(site_id, evse_id, group_id, peer_id) = 1)
);
create index on tariff_assignments (site_id);
create index on tariff_assignments (evse_id);
