-- Monthly fees, and employers who pay for their drivers.

create table fees (
    id bigint generated always as identity primary key,
    owner_id bigint not null references owners on delete cascade,
    name text not null,
    driver_id bigint references drivers on delete cascade,
    group_id bigint references driver_groups on delete cascade,
    currency text not null,
    first_month month not null,
    last_month month check (last_month >= first_month),
    once boolean not null,  -- a one-off item, which may be negative
    check (num_nonnulls(driver_id, group_id) = 1)
);
create index on fees (driver_id) where driver_id is not null;

-- Each applies until the next.
create table fee_amounts (
    fee_id bigint references fees on delete cascade,
    from_month month,
    net numeric not null,
    vat_percent numeric,  -- null: the seller's usual rate
    primary key (fee_id, from_month)
);

-- A month may be closed late, and its fees go by who was in a group at its end.
alter table driver_group_members add joined_at timestamptz not null default '-infinity';
create table former_group_members (
    group_id bigint not null references driver_groups on delete cascade,
    driver_id bigint not null references drivers on delete cascade,
    joined_at timestamptz not null,
    left_at timestamptz not null
);
create index on former_group_members (group_id, left_at);
create index on former_group_members (driver_id);

alter table drivers add employer_email text, add payer_id bigint references drivers check (payer_id <> id);
create index on drivers (payer_id) where payer_id is not null;

-- Who paid for a driver before each change of `drivers.payer_id`. That may be the driver.
create table former_payers (
    id bigint generated always as identity primary key,
    driver_id bigint not null references drivers on delete cascade,
    payer_id bigint not null references drivers on delete cascade,
    until timestamptz not null
);
create index on former_payers (driver_id, until);

-- Who charged, where that is not the payer in `driver_id`.
alter table bills add charged_by_id bigint references drivers;
create index on bills (charged_by_id, id) where charged_by_id is not null;

create index on invoices (month, id) where driver_id is not null;
create index on payments (driver_id) where driver_id is not null;
