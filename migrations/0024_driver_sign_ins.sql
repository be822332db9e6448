-- Drivers sign in on each device by itself, with their personal link or by email.

-- new: nobody has been let in yet. revoked: the operator has shut them out, so no email lets them in.
alter table drivers add column page text not null default 'new' check (page in ('new', 'open', 'revoked'));
update drivers set page = 'revoked'
where id::text in (select details->>'driver_id' from audit_entries where operation in ('driver unlink', 'driver erase'));
update drivers set page = 'open' where id in (select driver_id from driver_links);
create index on drivers (lower(email));

-- Whether signing in by email may bring a driver their first token. A removed token has left no trace until now,
-- so nobody who is already here gets one that way.
alter table drivers add column may_get_token boolean not null default false;
alter table drivers alter may_get_token set default true;

-- A lost card's grant is copied to the token that replaces it, and is revoked with it.
alter table grants add column copy_of bigint references grants on delete set null;

-- What came through a mailbox ends when the driver's address changes.
alter table driver_links add column by_email boolean not null default false;

create table driver_sign_ins (
    fingerprint bytea primary key,
    driver_id bigint not null references drivers on delete cascade,
    by_email boolean not null,
    began_at timestamptz not null,
    used_at timestamptz not null
);
create index on driver_sign_ins (driver_id);
-- Until now a browser kept the link's own secret, and it stays signed in with that.
insert into driver_sign_ins select fingerprint, driver_id, false, made_at, now() from driver_links;

-- Somebody has asked for a sign-in email. An unknown address gets a row too, so that nothing tells the two apart.
create table driver_sign_in_requests (
    id bigint generated always as identity primary key,
    driver_ids bigint[] not null,  -- those who have the address
    -- Fingerprints. That of the short code covers the browser's secret too, so it cannot be guessed from a backup.
    form bytea not null unique,
    browser bytea not null,
    link bytea not null unique,
    code bytea not null,
    used_by bytea,  -- the sign-in that it has become
    wrong_codes integer not null default 0,
    return_path text not null,
    expires_at timestamptz not null
);
create index on driver_sign_in_requests (browser);
create index on driver_sign_in_requests (expires_at);
