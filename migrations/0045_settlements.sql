-- What the operator has agreed with each owner, and the monthly settlements between them.

alter table owners
    add share numeric not null default 0 check (share between 0 and 100),
    add fee numeric not null default 0,
    add fee_per_charger numeric not null default 0,
    add fee_currency text,
    add check (fee_currency is not null or fee = 0 and fee_per_charger = 0),
    add roaming boolean not null default false,  -- its cards work at peers
    add guests boolean not null default false;  -- the provider's cards and peers' work at its sites

create index on bills (owner_id, month) where owner_id <> 1;
create index on sessions (owner_id) where owner_id <> 1;

create table settlements (
    id bigint generated always as identity primary key,
    owner_id bigint not null references owners,
    month month not null,
    currency text not null,
    issued_at timestamptz not null,
    invoice_id bigint references invoices,  -- the provider's, for what the owner owes
    balance numeric not null,  -- what the provider pays the owner
    document jsonb not null,
    unique (owner_id, month, currency)
);
create trigger append_only before update or delete on settlements execute function refuse_change();

-- A bill for one owner's driver at another's site is in the settlements of both.
create table settlement_bills (
    owner_id bigint references owners,
    bill_id bigint references bills,
    settlement_id bigint not null references settlements,
    share numeric not null,
    primary key (owner_id, bill_id)
);
create trigger append_only before update or delete on settlement_bills execute function refuse_change();

-- An owner's side of a settlement has no payer, and names its books itself.
alter table ledger_entries add settlement_id bigint references settlements;
create index on ledger_entries (owner_id) where 'settlements' in (debit, credit);
drop trigger books on ledger_entries;
create trigger books before insert on ledger_entries for each row
    when (num_nonnulls(new.driver_id, new.peer_id) > 0) execute function set_books();
