-- The installation itself: who may administer it, what they did, and what waits to be sent.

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
    -- A counter, not a sequence: invoice numbers may have no gaps.
    last_invoice_number bigint not null default 0
);

-- Every address at which peers have reached us. Old cards keep old addresses.
create table own_urls (url text primary key);

create function refuse_change() returns trigger language plpgsql as $$
begin
    raise exception '% is append-only', tg_table_name;
end $$;

create domain admin_role as text check (value in ('admin', 'operator', 'finance', 'viewer'));

create table users (
    id bigint generated always as identity primary key,
    name text not null,
    password_hash bytea,
    role admin_role not null,
    site_ids bigint[]  -- null: every site
);
create unique index on users (lower(name));

create table api_keys (
    id bigint generated always as identity primary key,
    name text not null,
    fingerprint bytea not null unique,
    role admin_role not null,
    site_ids bigint[],  -- null: every site
    created_at timestamptz not null,
    revoked_at timestamptz
);

create table audit_entries (
    id bigint generated always as identity primary key,
    at timestamptz not null,
    api_key_id bigint references api_keys,
    user_id bigint references users,
    operation text not null,
    details jsonb not null,
    check (num_nonnulls(api_key_id, user_id) = 1)
);
create trigger append_only before update or delete on audit_entries execute function refuse_change();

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
    cleared_at timestamptz
);
create unique index on alerts (condition, subject) where cleared_at is null;
