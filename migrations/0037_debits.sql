-- SEPA direct debits: the files for the bank, and each amount in them.

create table debit_files (
    id bigint generated always as identity primary key,
    owner_id bigint not null references owners,
    message_id text not null unique,
    payment_information_ids text[] not null,  -- of its batches
    creditor_id text not null,
    created_at timestamptz not null,
    cancelled_at timestamptz,
    xml bytea  -- null once a driver in it is erased
);

create table debits (
    id bigint generated always as identity primary key,
    file_id bigint not null references debit_files,
    payment_information_id text not null,  -- its batch, which a statement may show as one sum
    end_to_end_id text not null unique,
    invoice_id bigint not null references invoices,
    driver_id bigint not null references drivers,
    amount numeric not null check (amount > 0),  -- in euros
    collect_on date not null,
    iban text,  -- null once the driver is erased, as is the mandate
    mandate text,
    state text not null default 'pending' check (state in ('pending', 'collected', 'returned', 'cancelled')),
    payment_id bigint references payments,
    return_payment_id bigint references payments,
    returned_at timestamptz,
    reason_code text,  -- of the return, from ISO 20022
    released boolean not null default false  -- a person said that the return need not stop another try
);
create index on debits (file_id);
create index on debits (invoice_id);
create index on debits (driver_id);
create index on debits (payment_information_id);
