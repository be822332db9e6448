-- Some hosts report by themselves how a charge goes. Each such charge has a row of its own, also if a card began it.
alter table away_charges
    alter driver_id drop not null,
    drop constraint away_charges_driver_id_peer_id_cpid_connector_key,
    drop constraint away_charges_progress_check,
    add check (progress in ('waiting', 'reserved', 'charging', 'ended', 'not-started')),
    add reported boolean not null default false,
    add reference text,  -- the host's name for it
    add address text,
    add energy_wh numeric,
    add cost numeric,
    add cost_has_vat boolean not null default true,
    add currency text,
    add due_at timestamptz,  -- when a start that still waits counts as failed
    add reserved_until timestamptz,
    add setback text,  -- why it did not begin
    add note text,  -- the host's own words on that
    add stop_state text check (stop_state in ('asked', 'accepted', 'failed')),
    add stop_at timestamptz;
create unique index on away_charges (driver_id, peer_id, cpid, connector) where not reported;
create unique index on away_charges (peer_id, upper(reference));
create index on away_charges (driver_id, started_at);
create index on away_charges (token_id, started_at);
create index on away_charges (peer_id, authid);
create index on away_charges (heard_at) where reported;

-- The commands that we have sent over OCPI. The id is the last part of the URL to which the result is posted.
create table ocpi_sent_commands (
    id text primary key,
    charge_id bigint not null references away_charges on delete cascade,
    party text not null,
    kind text not null,
    result text,
    note text
);
create index on ocpi_sent_commands (charge_id);
