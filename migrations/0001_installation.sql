-- The installation itself: its servers, who may administer it, what has happened, and what waits to be sent.

create table installation (
    only_row boolean primary key default true check (only_row),
    provider_id text not null,
    hash_key bytea not null,
    -- Who we are on an invoice.
    legal_name text,
    address text,
    vat_id text,
    payment_details text,
    timezone text,  -- of the books, where no site gives one; null: the server's
    backed_up_at timestamptz,
    -- A counter, not a sequence: invoice numbers may have no gaps.
    last_invoice_number bigint not null default 0
);

-- Every address at which peers have reached us. Old cards keep old addresses.
create table own_urls (url text primary key);

-- The running servers. One that shares the database with others shows each second that it lives.
create table nodes (
    id bigint generated always as identity primary key,
    name text not null,  -- of its connections to this database
    seen_at timestamptz not null default now()
);

-- /readyz writes here, since a database that can be read may still be unable to commit.
create table probes (
    only_row boolean primary key default true check (only_row),
    at timestamptz not null
);

create function refuse_change() returns trigger language plpgsql as $$
begin
    raise exception '% is append-only', tg_table_name;
end $$;

-- Retention and erasure are the only exceptions to "append-only". Neither can touch an amount.
-- A transaction says that it is one of the two with: set local fairamp.upkeep = on
create function in_upkeep() returns boolean language sql stable
    as $$ select coalesce(current_setting('fairamp.upkeep', true), '') = 'on' $$;

create domain admin_role as text check (value in ('admin', 'operator', 'finance', 'viewer'));

-- People who sign in. A removed user stays on record, because the audit log names them.
create table users (
    id bigint generated always as identity primary key,
    name text not null,
    password_hash bytea,
    role admin_role not null,
    site_ids bigint[],  -- null: every site
    email text,
    wants_alerts boolean not null default false,
    signed_in_at timestamptz,
    removed_at timestamptz
);
create unique index on users (lower(name)) where removed_at is null;

create table sign_ins (
    fingerprint bytea primary key,
    user_id bigint not null references users,
    began_at timestamptz not null,
    used_at timestamptz not null
);
create index on sign_ins (user_id);

-- Each works once.
create table user_links (
    user_id bigint references users,
    purpose text check (purpose in ('password', 'sign-in')),
    fingerprint bytea not null unique,
    expires_at timestamptz not null,
    primary key (user_id, purpose)
);

create table api_keys (
    id bigint generated always as identity primary key,
    name text not null,
    fingerprint bytea not null unique,
    role admin_role not null,
    site_ids bigint[],  -- null: every site
    created_at timestamptz not null,
    revoked_at timestamptz
);
create unique index on api_keys (lower(name)) where revoked_at is null;

create table audit_entries (
    id bigint generated always as identity primary key,
    at timestamptz not null,
    api_key_id bigint references api_keys,
    user_id bigint references users,
    driver_id bigint,  -- no constraint, so that the log does not keep a driver from being erased
    operation text not null,
    details jsonb not null,
    check (num_nonnulls(api_key_id, user_id, driver_id) = 1)
);
create trigger append_only before update or delete on audit_entries
    when (not in_upkeep()) execute function refuse_change();

create table outbox (
    id bigint generated always as identity primary key,
    lane text not null,
    kind text not null,
    body jsonb not null,
    posted_at timestamptz not null,
    due_at timestamptz not null,
    attempts integer not null default 0,
    last_error text
);
create index on outbox (lane, due_at);

-- The keys in an event have no constraint, so that history does not keep a site or a charger from being removed.
create table events (
    id bigint generated always as identity primary key,
    -- Given after the commit, because ids can commit out of order and a cursor would skip the slower one.
    position bigint unique,
    kind text not null,
    at timestamptz not null,
    site_id bigint,
    charger_id bigint,
    session_id bigint,
    details jsonb not null
);
create index on events (id) where position is null;
create index on events (charger_id, id);
create index on events (site_id, position) where position is not null;
create index on events (kind, position) where position is not null;
create index on events (at) where kind like 'priority.%';  -- the registry's part of the priority log
create index on events (session_id) where kind = 'session.ended';

create table event_cursors (
    follower text primary key,
    position bigint not null
);

create table alerts (
    id bigint generated always as identity primary key,
    condition text not null,
    subject text not null,
    site_id bigint,
    details jsonb not null,
    opened_at timestamptz not null,
    acknowledged_at timestamptz,
    cleared_at timestamptz,
    told text check (told in ('opened', 'cleared'))  -- the latest of its changes that email has dealt with
);
create unique index on alerts (condition, subject) where cleared_at is null;
create index on alerts (site_id, id);
create index on alerts (id) where told is null or told = 'opened' and cleared_at is not null;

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
