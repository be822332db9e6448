-- What a host has told us of a charge that a driver started there. Without `progress`, it tells us nothing.
alter table away_charges
    add authid text,
    add progress text check (progress in ('waiting', 'charging', 'ended', 'not-started')),
    add asked_at timestamptz,
    add heard_at timestamptz,
    add hidden boolean not null default false;

-- How far we have read a peer's bills, to see which charges have ended before it invoices them.
alter table peers add bill_cursor text;

-- A driver's page shows the remote starts that have not begun.
create index on authorizations (driver_id, created_at) where kind = 'own';
