-- The driver's page.

create table driver_links (
    driver_id bigint primary key references drivers on delete cascade,
    fingerprint bytea not null unique,
    made_at timestamptz not null
);

-- What a driver has started from their phone at a peer's charger. The peer says no more of it until its bill.
create table away_charges (
    id bigint generated always as identity primary key,
    driver_id bigint not null references drivers on delete cascade,
    token_id bigint not null references tokens on delete cascade,
    peer_id bigint not null references peers on delete cascade,
    cpid text not null,
    connector integer not null,
    prices text,
    started_at timestamptz not null,
    unique (driver_id, peer_id, cpid, connector)
);

alter table sessions add column bought_priority priority_level;

-- For a site's last day, however long its history.
create index on sessions (site_id, coalesce(ended_at, 'infinity'));
