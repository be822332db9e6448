-- Bills, invoices, payments and the ledger. Nothing here is changed afterwards: a correction is a credit.

create domain direction as text check (value in ('sent', 'received'));

create table bills (
    id bigint generated always as identity primary key,
    direction direction not null,
    billid text not null,
    peer_id bigint references peers,
    driver_id bigint references drivers,
    session_id bigint references sessions,
    authorization_id bigint references authorizations,
    credits_id bigint unique references bills,
    issued_at timestamptz not null,
    currency text not null,
    net numeric not null,
    vat numeric not null,
    gross numeric not null check (gross = net + vat),
    document jsonb not null  -- as it was issued or received
);
create unique index on bills (peer_id, direction, billid);
create index on bills (peer_id, id);
create index on bills (session_id);
create index on bills (authorization_id);
create trigger append_only before update or delete on bills execute function refuse_change();

create table invoices (
    id bigint generated always as identity primary key,
    direction direction not null,
    peer_id bigint not null references peers,
    invoiceid text not null,
    billids text[] not null,  -- as the invoice names them, also where it is disputed
    amount numeric not null,
    currency text not null,
    issued_at timestamptz not null,
    state text not null check (state in ('open', 'accepted', 'disputed', 'paid', 'credited', 'written-off')),
    reason text,
    unique (peer_id, direction, invoiceid)
);
create trigger append_only
    before update of direction, peer_id, invoiceid, billids, amount, currency, issued_at or delete on invoices
    execute function refuse_change();

create table invoice_bills (
    bill_id bigint primary key references bills,
    invoice_id bigint not null references invoices
);
create index on invoice_bills (invoice_id);
create trigger append_only before update or delete on invoice_bills execute function refuse_change();

create table payments (
    id bigint generated always as identity primary key,
    direction direction not null,
    paymentid text not null,
    peer_id bigint references peers,
    driver_id bigint references drivers,
    invoice_id bigint references invoices,
    amount numeric not null,
    currency text not null,
    paid_at timestamptz not null,
    reference text not null,
    unique (peer_id, direction, paymentid),
    check (num_nonnulls(peer_id, driver_id) = 1)
);
create index on payments (invoice_id);
create trigger append_only before update or delete on payments execute function refuse_change();

-- One row debits one account and credits another, so the books cannot fail to balance.
create table ledger_entries (
    id bigint generated always as identity primary key,
    at timestamptz not null,
    debit text not null,
    credit text not null check (credit <> debit),
    amount numeric not null,
    currency text not null,
    peer_id bigint references peers,
    driver_id bigint references drivers,
    bill_id bigint references bills,
    payment_id bigint references payments
);
create index on ledger_entries (peer_id) where peer_id is not null;
create index on ledger_entries (driver_id) where driver_id is not null;
create trigger append_only before update or delete on ledger_entries execute function refuse_change();

-- The first reply to each of a peer's requests, which a repeat gets again.
create table peer_replies (
    peer_id bigint references peers on delete cascade,
    reqid uuid,
    digest bytea not null,
    reply jsonb not null,
    at timestamptz not null,
    primary key (peer_id, reqid)
);
