-- Bills, invoices, payments and the ledger. Nothing here is changed afterwards: a correction is a credit.

create domain direction as text check (value in ('sent', 'received'));
create domain month as date check (extract(day from value) = 1);

-- Closing a month also closes those before it.
create table month_closings (
    month month primary key,
    closed_at timestamptz not null
);
create trigger append_only before update or delete on month_closings execute function refuse_change();

create table bills (
    id bigint generated always as identity primary key,
    direction direction not null,
    billid text not null,
    peer_id bigint references peers,
    driver_id bigint references drivers,
    session_id bigint references sessions,
    authorization_id bigint references authorizations,
    credits_id bigint references bills,
    passes_on_id bigint references bills,  -- our driver's bill for the one that a peer sent us
    issued_at timestamptz not null,
    month month not null,
    energy_wh numeric not null,
    currency text not null,
    net numeric not null,
    vat numeric not null,
    gross numeric not null check (gross = net + vat),
    document jsonb not null,  -- as it was issued or received
    check (num_nonnulls(peer_id, driver_id) = 1)
);
create unique index on bills (peer_id, direction, billid) where peer_id is not null;
create unique index on bills (credits_id) where credits_id is not null;
create unique index on bills (passes_on_id) where passes_on_id is not null;
create index on bills (peer_id, id) where peer_id is not null;
create index on bills (month, driver_id);
create index on bills (session_id);
create index on bills (month, id);
create index on bills (driver_id, id);
create index on bills (lower(billid) text_pattern_ops);
create index on bills (authorization_id) where authorization_id is not null;
create trigger append_only before update or delete on bills when (not in_upkeep()) execute function refuse_change();
create trigger never_deleted before delete on bills execute function refuse_change();
create trigger only_the_token before update on bills for each row
    when (old.peer_id is not null or to_jsonb(old) #- '{document,userid}' <> to_jsonb(new) #- '{document,userid}')
    execute function refuse_change();

-- A charging session's bill that has not been credited.
alter table sessions add bill_id bigint references bills;

create table bills_to_invoice (
    bill_id bigint primary key references bills,
    peer_id bigint not null references peers
);

create table invoices (
    id bigint generated always as identity primary key,
    direction direction not null,
    peer_id bigint not null references peers,
    invoiceid text not null,
    billids text[] not null,  -- as the invoice names them, also where it is disputed
    amount numeric not null,
    currency text not null,
    issued_at timestamptz not null,
    due_on date,
    parties jsonb,  -- on ours: the seller and the buyer as they were then
    credit_note boolean not null default false,  -- it has only credits, which count towards their bills' invoices
    -- What has become of it.
    state text not null default 'open'
        check (state in ('open', 'accepted', 'disputed', 'paid', 'credited', 'written-off')),
    owed numeric not null default 0,
    answered boolean not null default false,
    reason text,
    payment_objection text,
    resend_at timestamptz,
    unique (peer_id, direction, invoiceid)
);
create index on invoices (resend_at) where resend_at is not null;
create trigger append_only
    before update of direction, peer_id, invoiceid, billids, amount, currency, issued_at, due_on, parties or delete
    on invoices execute function refuse_change();

create table invoice_bills (
    bill_id bigint primary key references bills,
    invoice_id bigint not null references invoices
);
create index on invoice_bills (invoice_id);
create trigger append_only before update or delete on invoice_bills execute function refuse_change();

-- A received one is not in our books, so it is kept here for a person to review.
create table disputed_bills (
    invoice_id bigint references invoices,
    billid text,
    reason text,
    document jsonb,
    primary key (invoice_id, billid)
);

create table payments (
    id bigint generated always as identity primary key,
    direction direction not null,
    paymentid text not null,
    write_off boolean not null,  -- no money moved
    peer_id bigint references peers,
    driver_id bigint references drivers,
    invoice_id bigint references invoices,
    amount numeric not null,  -- negative: a refund
    currency text not null,
    paid_at timestamptz not null,
    month month not null,
    reference text not null,
    unique (peer_id, direction, paymentid),
    check (num_nonnulls(peer_id, driver_id) = 1)
);
create index on payments (invoice_id);
create index on payments (month, driver_id);
create trigger append_only before update or delete on payments when (not in_upkeep()) execute function refuse_change();
create trigger never_deleted before delete on payments execute function refuse_change();
create trigger only_the_reference before update on payments for each row
    when (old.peer_id is not null or to_jsonb(old) - 'reference' <> to_jsonb(new) - 'reference')
    execute function refuse_change();

-- One row debits one account and credits another, so the books cannot fail to balance.
create table ledger_entries (
    id bigint generated always as identity primary key,
    at timestamptz not null,
    month month not null,
    debit text not null,
    credit text not null check (credit <> debit),
    amount numeric not null check (amount > 0),
    currency text not null,
    peer_id bigint references peers,
    driver_id bigint references drivers,
    bill_id bigint references bills,
    payment_id bigint references payments
);
create index on ledger_entries (month, id);
create index on ledger_entries (payment_id) where payment_id is not null;
create index on ledger_entries (peer_id) where peer_id is not null;
create index on ledger_entries (driver_id, month) where driver_id is not null;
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
create index on peer_replies (at);

-- Peers whose books may hold what a restore has lost.
create table peers_to_recover (
    peer_id bigint primary key references peers on delete cascade,
    since timestamptz not null,  -- when the backup was taken
    -- They were waiting for an invoice, and may be on a lost one.
    held_bill_ids bigint[] not null
);
