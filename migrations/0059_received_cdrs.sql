-- An invoice that we make for a peer's bills, and that grows with them. The key is its issuer, currency and number.
alter table invoices add running_key text;
create unique index on invoices (peer_id, running_key) where running_key is not null;
drop trigger append_only on invoices;
create trigger append_only
    before update of direction, peer_id, invoiceid, billids, currency, issued_at, due_on, running_key or delete
    on invoices execute function refuse_change();
create trigger keeps_its_amount before update of amount on invoices for each row when (old.running_key is null)
    execute function refuse_change();

alter table disputed_bills add doubt jsonb;  -- why its protocol wants it held
alter table disputed_bills add rejected boolean not null default false;  -- a person has ended the dispute that way
alter table invoices drop constraint invoices_state_check, add constraint invoices_state_check
    check (state in ('open', 'accepted', 'disputed', 'rejected', 'paid', 'credited', 'written-off'));
create index on disputed_bills (billid);
create index on disputed_bills ((document->>'userid'));
create index on disputed_bills ((document->>'credits'));
-- To find a second bill for one charging session.
create index on bills ((document->>'userid'), left(document->>'start', 10)) where direction = 'received';

-- A peer's bill as its protocol carried it.
create table original_bills (
    id bigint generated always as identity primary key,
    peer_id bigint not null references peers,
    billid text not null,
    received_at timestamptz not null,
    digest bytea not null,
    -- These three are emptied when its driver is erased.
    userid text,
    document jsonb,
    signed_values text[] not null,
    public_keys text[] not null,
    unique (peer_id, billid)
);

create table ocpi_tariff_versions (
    id bigint generated always as identity primary key,
    peer_id bigint not null references peers on delete cascade,
    party text not null,
    tariff_id text not null,  -- in upper case
    since timestamptz not null,
    received_at timestamptz not null,
    document jsonb  -- null: it was deleted
);
create index on ocpi_tariff_versions (peer_id, party, tariff_id, id);
