-- People who sign in. A removed user stays on record, because the audit log names them.

alter table users add column email text, add column wants_alerts boolean not null default false,
    add column signed_in_at timestamptz, add column removed_at timestamptz;
drop index users_lower_idx;
create unique index on users (lower(name)) where removed_at is null;
create unique index on api_keys (lower(name)) where revoked_at is null;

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

-- No constraint, so that the log does not keep a driver from being erased.
alter table audit_entries add column driver_id bigint, drop constraint audit_entries_check,
    add check (num_nonnulls(api_key_id, user_id, driver_id) = 1);
