-- The journal for a bookkeeping program, and paying with the rent.

create table account_numbers (
    id bigint generated always as identity primary key,
    owner_id bigint not null references owners on delete cascade,
    account text not null,  -- of the ledger
    vat text not null,  -- a rate, 'none' or 'reverse-charge'; empty for any
    driver_id bigint references drivers on delete cascade,
    peer_id bigint references peers on delete cascade,
    number text,
    code text,
    automatic boolean not null default false  -- DATEV works out the VAT on it by itself
);
create unique index on account_numbers (owner_id, account, vat, coalesce(driver_id, 0), coalesce(peer_id, 0));
create index on account_numbers (driver_id) where driver_id is not null;

alter table owners add datev_consultant integer, add datev_client integer,
    add fiscal_year_start integer not null default 1,  -- a month
    add account_length integer not null default 4;

-- For a peer's or ours to a peer. A closed month's journal leaves out what came after the closing.
alter table invoice_bills add added_at timestamptz;

alter table drivers add with_rent boolean not null default false;
