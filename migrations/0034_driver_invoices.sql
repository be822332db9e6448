-- Invoices to drivers. They share the table, and each owner's numbers, with the invoices to peers.

alter table drivers add address text, add country text, add vat_id text,
    add iban text, add mandate text, add mandate_date date;

alter table invoices
    alter peer_id drop not null,
    add driver_id bigint references drivers,
    add check (num_nonnulls(peer_id, driver_id) = 1),
    add month month,  -- that its own ledger entries are in
    add payment_reference text unique,
    add receipt boolean not null default false,  -- it was paid in advance
    -- For each VAT rate. Null on a peer's, and on those of ours whose VAT is the sum of their bills'.
    add totals jsonb;
create index on invoices (driver_id, id) where driver_id is not null;
create index on invoices (lower(invoiceid));
create trigger keeps_its_terms before update of owner_id, driver_id, month, payment_reference, receipt, totals
    on invoices execute function refuse_change();

-- What an invoice has besides bills, such as a monthly fee.
create table invoice_items (
    id bigint generated always as identity primary key,
    invoice_id bigint not null references invoices,
    type text not null,
    description text,
    net numeric not null,
    vat_percent numeric
);
create index on invoice_items (invoice_id);
create trigger append_only before update or delete on invoice_items execute function refuse_change();

-- The PDF, as it was first made.
create table invoice_documents (
    invoice_id bigint primary key references invoices,
    made_at timestamptz not null,
    pdf bytea not null
);
create trigger append_only before update or delete on invoice_documents execute function refuse_change();

alter table ledger_entries add invoice_id bigint references invoices;
create index on ledger_entries (invoice_id) where invoice_id is not null;
