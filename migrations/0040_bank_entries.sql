-- What banks' statements have shown, and the payments that belong to it.

-- As `squeezed` in csms/billing/bank/formats/model.py.
create function squeezed(text) returns text language sql immutable
    as $$ select upper(regexp_replace($1, '[^A-Za-z0-9]', '', 'g') collate "C") collate "default" $$;
create index on invoices (squeezed(invoiceid));
create index on invoices (owed) where owed <> 0;
create index on drivers (squeezed(name));
create index on debits (squeezed(end_to_end_id));
create index on debits (squeezed(payment_information_id));

-- One for each transaction. It names nobody, and is kept so that no old file is ever booked again.
create table bank_entries (
    id bigint generated always as identity primary key,
    owner_id bigint not null references owners,
    account text not null,
    format text not null,  -- of the statement that showed it first, as are the next three
    opening numeric,
    closing numeric,
    line uuid not null,  -- the transactions of one batch share it
    booked_on date,
    value_on date,
    day date not null generated always as (coalesce(booked_on, value_on)) stored,
    amount numeric not null,  -- negative: it left the account
    currency text not null,
    marks jsonb not null,  -- short hashes that tell it from others of its day and amount
    may_be_batch boolean not null,
    itemized boolean not null default false,  -- its batch is here twice: as a sum, and as transactions
    state text not null default 'unmatched' check (state in ('unmatched', 'booked', 'ignored', 'duplicate')),
    reason text,  -- the code of the message that says why it is unmatched
    fee numeric not null default 0,  -- as it stands in the ledger
    reverses_id bigint references bank_entries
);
create index on bank_entries (owner_id, day);
create index on bank_entries (id) where state = 'unmatched';
create index on bank_entries (reverses_id) where reverses_id is not null;

-- Who paid and what they wrote: the fields of `BankTransaction`.
create table bank_entry_details (
    entry_id bigint primary key references bank_entries,
    imported_at timestamptz not null,
    details jsonb not null
);

create table bank_matches (
    entry_id bigint not null references bank_entries,
    payment_id bigint primary key references payments,
    is_own boolean not null,  -- the entry made the payment; otherwise that was booked before
    undone boolean not null default false  -- also on the payment that undoes it
);
create index on bank_matches (entry_id);

-- A peer's report of a payment that a statement had booked before.
create table late_payment_reports (
    peer_id bigint not null references peers,
    paymentid text not null,
    invoice_id bigint not null references invoices,
    amount numeric not null,
    currency text not null,
    paid_at timestamptz not null,
    reference text not null,
    imported numeric not null,  -- the part of it that was booked
    primary key (peer_id, paymentid)
);
create index on late_payment_reports (invoice_id);
